"""The command that writes a page about a store or a model."""

from typing import Any

import click

from streamcore.cli import flags
from streamcore.cli.output import say, say_json
from streamcore.cli.progress import progress_bar
from streamcore.report import require_report_extra


@click.command()
@click.argument("store", type=flags.PATH, required=False, metavar="STORE|MODEL")
@click.option("--out", type=flags.PATH, default="report.html", help="By default report.html.")
@click.option("--model", type=flags.PATH, help="Also show this saved model.")
@click.option("--verify", is_flag=True, help="Also measure the distortion against the sources.")
@flags.at
@flags.running
@flags.as_json
def report(store: str | None, out: str, as_json: bool, **options: Any) -> None:
    """Write one self-contained HTML page about a store, a saved model, or both.

    \b
    Example:
      streamcore report sales.store --model model.json --out sales.html
      streamcore report model.json
    """
    require_report_extra()
    from streamcore.filesystem import files
    from streamcore.report.page import write_model_report, write_report

    if store is None and options["model"] is None:
        raise click.UsageError("Give a store, or a saved model.")
    if store is None or (options["model"] is None and files.is_file(files.resolve(store))):
        if options["verify"] or options["at"] is not None:
            raise click.UsageError("--verify and --at need a store.")
        write_model_report(store or options["model"], out)
    else:
        with progress_bar() as progress:
            write_report(store, out, progress=progress, **options)
    if as_json:
        say_json({"file": out})
    else:
        say(f"Wrote {out}.")
