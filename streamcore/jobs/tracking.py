"""Track a job's exact fits, and let go of what has left the job file."""

from contextlib import suppress

from streamcore.errors import InputError
from streamcore.fitting.tracking.tracker import tracked_question
from streamcore.jobs.checks import EXACT_BY_DEFAULT, fit_options
from streamcore.jobs.definition import OFF, Job, Output
from streamcore.jobs.ledger import ledger_name
from streamcore.store.append.sidecars import Body, remove_sidecar, update_sidecar
from streamcore.store.format import sidecars
from streamcore.store.format.snapshot import Snapshot


def is_exact(output: Output) -> bool:
    """Tell whether an output is a fit that must be exact: by its own word, or by default."""
    given = output.arguments
    by_default = any(map(given.get, EXACT_BY_DEFAULT)) and given.get("solver") != "two-stage"
    return output.task == "fit" and bool(given.get("track") or given.get("exact", by_default))


def is_tracked(output: Output) -> bool:
    """Tell whether an output is an exact fit, and has not been told to keep no state."""
    return is_exact(output) and bool(output.arguments.get("track", True))


def let_go(job: Job, head: Snapshot) -> list[str]:
    """Give up the job's claim on each fit that it no longer has, and return those that then went.

    While the arguments of a fit are wrong, nothing is given up: they may be a slip.
    """
    try:
        wanted = {
            sidecars.name_for(
                sidecars.FIT,
                tracked_question(
                    fit_options(o.arguments), head.plan, job.window_of(o), o.arguments.get("where")
                ),
            )
            for o in filter(is_tracked, job.outputs)
        }
    except InputError:
        return []
    wanted |= {ledger_name(job.owner, job.shown(o.path)) for o in job.models if job.action != OFF}

    def without_job(body: Body) -> Body:
        owners = [owner for owner in body.get("owners", ()) if owner != job.owner]
        return body | {"owners": owners} if owners else {}

    gone, backend = [], head.backend
    for name in sidecars.numbers(backend).keys() - wanted:
        body = sidecars.read_sidecar(backend, name).body
        with suppress(OSError):
            if body.get("job") == job.owner:
                remove_sidecar(backend, name)
            elif job.owner in body.get("owners", ()) and not update_sidecar(
                backend, name, without_job
            ):
                gone.append(name)
    return sorted(gone)
