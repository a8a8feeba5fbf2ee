"""The command that applies a saved model."""

import sys
from contextlib import nullcontext
from typing import Any

import click

import streamcore
from streamcore.cli import flags
from streamcore.cli.output import say, say_json
from streamcore.cli.progress import progress_bar
from streamcore.errors import InputError


@click.command()
@click.argument("model", type=flags.PATH)
@click.argument("sources", type=flags.PATH, nargs=-1, required=True, metavar="SOURCE...")
@click.option(
    "--out",
    type=flags.PATH,
    default="-",
    metavar="FILE",
    help="A .parquet, .csv or .zarr to write. By default -, which is CSV on standard output.",
)
@flags.listed("--keep", flags.NAMES, "Input columns to copy to the output.")
@click.option(
    "--unseen",
    metavar="error|missing",
    help="What a row gives if the fit does not determine it, as with a new category.",
)
@click.option("--standard-errors", is_flag=True, help="Add that of each prediction.")
@click.option("--cleaned", is_flag=True, help="Replace and flag bad cells, after --loss sparse.")
@click.option("--worst", type=int, metavar="N", help="Write only the N oddest rows, with _row.")
@flags.reading
@flags.as_json
def predict(model: str, sources: tuple[str, ...], as_json: bool, **options: Any) -> None:
    """Stream rows through a saved model, one output row for each.

    \b
    Example:
      streamcore predict model.json new.parquet --out predictions.parquet --keep order_id
      streamcore predict subspace.json new.parquet --worst 20
    """
    is_printed = options["out"] == "-"
    if is_printed and as_json:
        raise InputError("--json and the rows cannot share standard output. Give --out FILE.")
    # A bar would be drawn among the rows.
    with nullcontext() if is_printed and sys.stdout.isatty() else progress_bar() as progress:
        rows = streamcore.predict(model, *sources, progress=progress, **flags.given(options))
    if as_json:
        say_json({"file": options["out"], "rows": rows})
    elif not is_printed:
        say(f"Wrote {rows:,} rows to {options['out']}.")
