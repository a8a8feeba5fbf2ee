"""Run a job, and report the run to its monitoring."""

import os
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from typing import Any

from streamcore.errors import StreamcoreError
from streamcore.execution.runtime import Progress
from streamcore.jobs import destinations
from streamcore.jobs.definition import job_file, read_job
from streamcore.jobs.monitoring import Monitor
from streamcore.jobs.signals import deferred_termination
from streamcore.jobs.steps import Steps
from streamcore.pickling import Picklable


@dataclass
class Run(Picklable):
    """What a run did or, with `dry_run`, would do.

    Attributes
    ----------
    appended, dropped, written
        The batches that it added and removed, and the outputs that it wrote.
    waiting
        Sources that were written too recently to be read.
    refused
        For each bad source, and each output that cannot be made, why. The rest was still done.
    rows, version, digest
        The store afterwards.
    scores, held
        The score of each new batch by each model, and the sources that their scores hold back.
    fits
        For each exact fit that was due: whether it is `exact` and so was written, its `rows_read`,
        and any `notes`.
    untracked
        The tracked fits that it removed, since they had left the job.
    """

    dry_run: bool
    appended: list[str] = field(default_factory=list)
    appended_rows: int = 0
    dropped: list[str] = field(default_factory=list)
    written: list[str] = field(default_factory=list)
    waiting: list[str] = field(default_factory=list)
    refused: dict[str, str] = field(default_factory=dict)
    rows: int | None = None
    version: int | None = None
    digest: str | None = None
    scores: list[dict[str, Any]] = field(default_factory=list)
    held: list[str] = field(default_factory=list)
    fits: dict[str, dict[str, Any]] = field(default_factory=dict)
    untracked: list[str] = field(default_factory=list)

    def to_dict(self) -> dict[str, Any]:
        """Return what ``--json`` prints."""
        return asdict(self)

    def __setstate__(self, old: dict[str, Any]) -> None:
        """Take a pickle of release 0.1.0."""
        vars(self).update(vars(Run(**old)))


def run(
    job: str | os.PathLike[str],
    *,
    dry_run: bool = False,
    accept: str | os.PathLike[str] | Iterable[str | os.PathLike[str]] = (),
    progress: Progress | None = None,
) -> Run:
    """Run a job file; see docs/jobs.md. It is safe to repeat, to overlap and to kill.

    `accept` names sources to take in although their scores would hold them back.

    Examples
    --------
    >>> import pathlib, streamcore
    >>> _ = pathlib.Path("day1.csv").write_text("x,y\\n1,2\\n2,4\\n")
    >>> _ = pathlib.Path("job.toml").write_text('store = "s"\\nsources = ["day*.csv"]')
    >>> streamcore.run("job.toml").appended, streamcore.run("job.toml").appended
    (['day1.csv'], [])
    """
    done, monitor = Run(dry_run), None
    if dry_run:
        Steps(read_job(job), done, accept, None).preview()
        return done
    with deferred_termination():
        try:
            checked = read_job(job)
            monitor = Monitor(destinations.remember(checked))
            monitor.start()
            Steps(checked, done, accept, progress).run()
        except BaseException as failure:
            monitor = monitor or Monitor(destinations.recover(job_file(job)))
            for problem in monitor.finish(done.to_dict(), _message(failure)).values():
                failure.add_note(problem)
            raise
        problems = monitor.finish(done.to_dict(), None)
    if problems and not done.refused:
        raise StreamcoreError(" ".join(["The run did its work.", *problems.values()]))
    done.refused |= problems
    return done


def _message(failure: BaseException) -> str:
    if isinstance(failure, StreamcoreError):
        return str(failure)
    return f"{type(failure).__name__}: {failure}".removesuffix(": ")
