"""The command for scheduled runs."""

import click

import streamcore
from streamcore.cli import flags
from streamcore.cli.output import note, say, say_json
from streamcore.cli.progress import progress_bar
from streamcore.errors import InputError


@click.command()
@click.argument("job", type=flags.PATH, metavar="JOB.toml")
@click.option("--dry-run", is_flag=True, help="Print the plan, and change nothing.")
@flags.as_json
def run(job: str, dry_run: bool, as_json: bool) -> None:
    """Take in what is new, apply retention, and bring a job's outputs up to date.

    \b
    Example:
      streamcore run nightly.toml --dry-run
    """
    with progress_bar() as progress:
        try:
            done = streamcore.run(job, dry_run=dry_run, progress=progress)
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
        ]
        for planned, past, names in steps:
            for name in names:
                say(f"Would {planned} {name}" if dry_run else f"{past} {name}")
        if not (done.appended or done.dropped or done.written or done.refused):
            say("Nothing new.")
    for reason in list(done.refused.values())[1:]:
        note(f"Error: {reason}")
    for reason in done.refused.values():
        raise InputError(reason)
