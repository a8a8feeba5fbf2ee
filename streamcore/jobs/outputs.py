"""Keep a job's outputs up to date.

A hidden file beside each output says what it was made from. So an output is made again after a
crash, an edit of the job, or a change by another writer, and otherwise is left alone.
"""

import hashlib
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import streamcore
from streamcore.api.predict import write_predictions
from streamcore.errors import InputError
from streamcore.execution.runtime import Progress
from streamcore.filesystem import files
from streamcore.filesystem.outputs import atomic_write, remove_leftovers, write_text
from streamcore.fitting.tracking.tracker import Owner
from streamcore.jobs.definition import CHOOSING, Job, Output
from streamcore.jobs.discovery import settled_sources
from streamcore.jobs.tracking import is_exact, is_tracked
from streamcore.models.coreset import Coreset
from streamcore.models.fit import Fit
from streamcore.models.stored import coreset_of
from streamcore.report import require_report_extra
from streamcore.sources.opening import OpenedSource
from streamcore.sources.partitions import key_types
from streamcore.store.append.empty import open_file, with_rows
from streamcore.store.format import sidecars
from streamcore.store.format.snapshot import Snapshot


def is_due(job: Job, output: Output, head: Snapshot) -> bool:
    """Tell whether there is something to make an output from, and it was not made from that."""
    return _has_inputs(job, output, head) and not _is_current(job, output, head)


def clear_up(output: Output) -> None:
    """Remove what killed runs left of an output and its note."""
    for path in (*output.paths, str(_note(output))):
        remove_leftovers(path)


def make(
    job: Job, output: Output, head: Snapshot, progress: Progress | None, facts: dict[str, Any]
) -> None:
    """Write an output, and then its note. An exact fit fills in `facts`, even if it fails."""
    for path in output.paths:
        if not files.is_remote(path):
            Path(path).parent.mkdir(parents=True, exist_ok=True)
    # The inputs are noted as they are now, since they may change while it is made.
    inputs = _inputs(job, output, head)
    if output.task == "predict":
        _predict(job, output, progress)
    elif output.task == "report":
        require_report_extra()
        from streamcore.report.page import write_report

        given = output.arguments | job.resources
        write_report(job.store, output.path, at=head.manifest.version, progress=progress, **given)
    elif output.task == "export":
        coreset_of(head, job.window_of(output)).export(output.path)
    elif is_exact(output):
        _fit_exactly(job, output, head, progress, facts)
    else:
        _solve(job, output, coreset_of(head, job.window_of(output)), progress, out=output.path)
    # An overlapping run may be swapping the folder, and then writes the note itself.
    with suppress(FileNotFoundError):
        write_text(_note(output), _provenance(output, head, inputs))


def _solve(job: Job, output: Output, core: Coreset, progress: Progress | None, **more: Any) -> Any:
    arguments = {key: value for key, value in output.arguments.items() if key not in CHOOSING}
    solver = getattr(streamcore, output.task)
    return solver(core, **arguments | more, **job.resources, progress=progress)


def _fit_exactly(
    job: Job, output: Output, head: Snapshot, progress: Progress | None, facts: dict[str, Any]
) -> None:
    """Put a model, its effects and its table in place only once every fit is proved."""
    core = coreset_of(head, job.window_of(output))
    paths = {"out": output.path} | {key: output.arguments.get(key) for key in ("effects", "table")}
    with ExitStack() as stack:
        inputs = core._provenance.locations()
        more: dict[str, Any] = {
            key: stack.enter_context(atomic_write(path, inputs))
            for key, path in paths.items()
            if path
        }
        if is_tracked(output):
            more["track"] = Owner(job.owner, facts["notes"].append)
        model = _solve(job, output, core, progress, **more)
        facts["rows_read"] += model.rows_read
        facts["notes"] += dict.fromkeys(
            caveat for fit in model if not fit.group for caveat in fit._caveats[:1]
        )
        if unproved := next((fit for fit in model if not fit.exact), None):
            raise InputError(
                "The job asks for an exact fit, so any earlier model is kept. " + _cause(unproved)
            )
    facts["exact"] = True


def _cause(fit: Fit) -> str:
    if fit._caveats:
        return fit._caveats[0]
    if fit.gap is not None and fit.gap < 1:
        return f"This one's proved gap is {fit.gap:.2g}. To accept that, raise tol."
    return "This one is not proved, and the run's warning says why."


def _predict(job: Job, output: Output, progress: Progress | None) -> None:
    given = output.arguments
    keys = key_types(patterns := settled_sources(job, given["sources"]))
    each = (
        OpenedSource(job.shown(location), [open_file(location, job.options, pattern, keys)])
        for location, pattern in patterns.items()
    )
    sources = [opened for opened in map(with_rows, each) if opened.readers]
    asked = {key: value for key, value in given.items() if key not in ("model", "sources")}
    write_predictions(given["model"], sources, output.path, {}, progress, **asked)


def _has_inputs(job: Job, output: Output, head: Snapshot) -> bool:
    """The last batches may be all gaps, and there may be nothing yet to predict for."""
    model = output.arguments.get("model")
    if any(model == one.path and not files.is_file(one.path) for one in job.models):
        return False
    if output.task == "predict":
        return bool(settled_sources(job, output.arguments["sources"]))
    has_root = head.manifest.root is not None
    return has_root and any(batch.rows for batch in job.window_of(output).choose(head))


def _is_current(job: Job, output: Output, head: Snapshot) -> bool:
    if head.has_outdated_root:
        return False
    with suppress(OSError):
        noted = _note(output).read_bytes().decode(errors="replace")
        is_whole = all(Path(path).exists() for path in output.paths)
        return is_whole and noted == _provenance(output, head, _inputs(job, output, head))
    return False


def _inputs(job: Job, output: Output, head: Snapshot) -> list[object]:
    """Return what an output is made from, beside its arguments."""
    inputs: list[object] = [] if output.task == "predict" else [b.node for b in head.batches]
    if model := output.arguments.get("model"):
        inputs.append(_checksum(model) if Path(model).is_file() else files.stamp(model))
    if output.task == "predict":
        sources = settled_sources(job, output.arguments["sources"])
        inputs += [job.options, *((location, _stamp(location)) for location in sources)]
    elif output.task == "report":
        inputs.append({name: taken[-1] for name, taken in sidecars.numbers(head.backend).items()})
    elif (window := job.window_of(output)).to_json().keys() & {"days", "date_column"}:
        inputs.append([batch.node for batch in window.choose(head)])
    return inputs


def _provenance(output: Output, head: Snapshot, inputs: list[object]) -> str:
    """The reducer's version counts, since a root may be made again from the same batches."""
    version = head.manifest.root and head.manifest.root.certificate.get("reducer_version")
    facts = (output.task, sorted(output.arguments.items()), inputs, _checksum(output.path), version)
    return hashlib.sha256(repr(facts).encode()).hexdigest()


def _stamp(location: str) -> object:
    """A folder's own stamp does not show a change of its files."""
    return files.stamp(location), files.modified_time(location)


def _note(output: Output) -> Path:
    path = Path(output.path)
    return path.with_name(f".{path.name}.made")


def _checksum(location: str) -> str:
    """Hash the bytes of a file, or of all files in a folder."""
    path, total = Path(location), hashlib.sha256()
    for one in sorted(filter(Path.is_file, path.rglob("*"))) if path.is_dir() else [path]:
        with one.open("rb") as file:
            total.update(hashlib.file_digest(file, "sha256").digest())
    return total.hexdigest()
