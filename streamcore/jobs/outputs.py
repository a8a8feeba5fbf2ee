"""Keep a job's models and exports up to date.

A hidden file beside each output says what it was made from. So an output is made again after a
crash, an edit of the job, or a change by another writer, and otherwise is left alone.
"""

import hashlib
from contextlib import suppress
from pathlib import Path

import streamcore
from streamcore.execution.runtime import Progress
from streamcore.filesystem import files
from streamcore.filesystem.outputs import remove_leftovers, write_text
from streamcore.jobs.definition import Job, Output
from streamcore.models.stored import coreset_of
from streamcore.store.format.snapshot import Snapshot


def is_current(output: Output, head: Snapshot) -> bool:
    """Tell whether an output was made from these batches, with these arguments."""
    if head.has_outdated_root:
        return False
    with suppress(OSError):
        noted = _note(output).read_bytes().decode(errors="replace")
        # Release 0.1.0 knew an output by its stamp, which a copy does not keep.
        marks = (mark(output.path) for mark in (_checksum, files.stamp))
        is_whole = all(Path(path).exists() for path in output.paths)
        return is_whole and any(noted == _provenance(output, head, mark) for mark in marks)
    return False


def has_rows(output: Output, head: Snapshot) -> bool:
    """Tell whether there is anything to make an output from. The last batches may be all gaps."""
    last = output.arguments.get("last")
    batches = head.batches[-last:] if isinstance(last, int) and last > 0 else head.batches
    return head.manifest.root is not None and any(batch.rows for batch in batches)


def clear_up(output: Output) -> None:
    """Remove what killed runs left of an output and its note."""
    for path in (*output.paths, str(_note(output))):
        remove_leftovers(path)


def make(job: Job, output: Output, head: Snapshot, progress: Progress | None) -> None:
    """Write an output, and then its note."""
    arguments = dict(output.arguments)
    wanted, last = arguments.pop("batches", None), arguments.pop("last", None)
    core = coreset_of(head, wanted, last)
    for path in output.paths:
        if not files.is_remote(path):
            Path(path).parent.mkdir(parents=True, exist_ok=True)
    if output.task == "export":
        core.export(output.path)
    else:
        solver = getattr(streamcore, output.task)
        solver(core, **arguments, **job.resources, out=output.path, progress=progress)
    # An overlapping run may be swapping the folder, and then writes the note itself.
    with suppress(FileNotFoundError):
        write_text(_note(output), _provenance(output, head, _checksum(output.path)))


def _note(output: Output) -> Path:
    path = Path(output.path)
    return path.with_name(f".{path.name}.made")


def _provenance(output: Output, head: Snapshot, mark: str | None) -> str:
    batches = [batch.node for batch in head.batches]
    facts: tuple[object, ...] = (output.task, sorted(output.arguments.items()), batches, mark)
    # A root of release 0.1.0 is made again from the same batches. Its notes have no such number.
    if head.manifest.root and (version := head.manifest.root.certificate.get("reducer_version")):
        facts += (version,)
    return hashlib.sha256(repr(facts).encode()).hexdigest()


def _checksum(location: str) -> str:
    """Hash the bytes of a file, or of all files in a folder."""
    path, total = Path(location), hashlib.sha256()
    for one in sorted(filter(Path.is_file, path.rglob("*"))) if path.is_dir() else [path]:
        with one.open("rb") as file:
            total.update(hashlib.file_digest(file, "sha256").digest())
    return total.hexdigest()
