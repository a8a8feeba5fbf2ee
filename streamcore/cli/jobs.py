"""The command for scheduled runs."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import click

import streamcore
from streamcore.cli import flags
from streamcore.cli.output import note, say, say_json
from streamcore.cli.progress import progress_bar
from streamcore.display import figure
from streamcore.errors import InputError

if TYPE_CHECKING:
    from streamcore.jobs.running import Run


@click.command()
@click.argument("job", type=flags.PATH, metavar="JOB.toml")
@click.option("--dry-run", is_flag=True, help="Print the plan, and change nothing.")
@click.option(
    "--accept",
    type=flags.PATH,
    multiple=True,
    metavar="SOURCE",
    help="Take in a source that is held back. Repeatable.",
)
@flags.as_json
def run(job: str, dry_run: bool, accept: tuple[str, ...], as_json: bool) -> None:
    """Take in what is new, apply retention, and bring a job's outputs up to date.

    \b
    Example:
      streamcore run nightly.toml --dry-run
    """
    with progress_bar() as progress:
        try:
            done = streamcore.run(job, dry_run=dry_run, accept=accept, progress=progress)
        except BaseException as error:
            for problem in getattr(error, "__notes__", ()):
                note(f"Warning: {problem}")
            raise
    if as_json:
        say_json(done.to_dict())
    else:
        steps = [
            ("append", "Appended", done.appended),
            ("drop", "Dropped", done.dropped),
            ("write", "Wrote", done.written),
            ("wait for", "Waiting for", done.waiting),
            ("untrack", "Untracked", done.untracked),
        ]
        for planned, past, names in steps:
            for name in names:
                say(f"Would {planned} {name}" if dry_run else f"{past} {name}")
                for remark in _remarks(done, name, planned):
                    say(f"  {remark}")
        if not (done.appended or done.dropped or done.written or done.refused or done.untracked):
            say("Nothing new.")
    for reason in list(done.refused.values())[1:]:
        note(f"Error: {reason}")
    for reason in done.refused.values():
        raise InputError(reason)


def _remarks(done: "Run", name: str, step: str) -> Iterator[str]:
    """Yield the scores of a new batch, or what an exact fit has read."""
    for one in done.scores if step == "append" else ():
        if one["batch"] == name and one["loss_ratio"] is not None:
            ratio, status = figure(one["loss_ratio"], 3), one["status"]
            yield f"{status}: {ratio} times the usual loss of {one['model']}"
    if step == "write" and (fit := done.fits.get(name)):
        yield f"exact; read {fit['rows_read']:,} rows"
        yield from fit["notes"]
