"""The command that writes a page about a store."""

from typing import Any

import click

from streamcore.cli import flags
from streamcore.cli.output import say, say_json
from streamcore.cli.progress import progress_bar
from streamcore.report import require_report_extra


@click.command()
@click.argument("store", type=flags.PATH)
@click.option("--out", type=flags.PATH, default="report.html", help="By default report.html.")
@click.option("--model", type=flags.PATH, help="Also show this saved model.")
@click.option("--verify", is_flag=True, help="Also measure the distortion against the sources.")
@flags.at
@flags.running
@flags.as_json
def report(store: str, out: str, as_json: bool, **options: Any) -> None:
    """Write one self-contained HTML page about a store.

    \b
    Example:
      streamcore report sales.store --model model.json --out sales.html
    """
    require_report_extra()
    from streamcore.report.page import write_report

    with progress_bar() as progress:
        write_report(store, out, progress=progress, **options)
    if as_json:
        say_json({"file": out})
    else:
        say(f"Wrote {out}.")
