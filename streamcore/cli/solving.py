"""The commands that answer questions."""

from typing import TYPE_CHECKING, Any

import click

import streamcore
from streamcore.cli import flags
from streamcore.cli.output import say_json, say_table
from streamcore.cli.progress import progress_bar

if TYPE_CHECKING:
    from streamcore.tasks.regression import Regression


@click.command()
@click.argument("data")
@click.option(
    "--target", required=True, type=flags.NAMES, help="The column to predict, or several."
)
@click.option("--features", type=flags.NAMES, help="The columns to use. By default, all others.")
@click.option("--p", type=float, help="Minimise sum |r|^p. By default the store's p, or 1.")
@click.option("--quantile", type=flags.NUMBERS, help="Fit these quantiles.")
@click.option("--measure", is_flag=True, help="Read all rows to report the true loss.")
@flags.building
@flags.reading
@flags.running
@flags.as_json
def fit(data: str, as_json: bool, **options: Any) -> None:
    """Fit a median, quantile, lp or least-squares regression.

    DATA is a store or a plain source. The options from --size on say how to summarise a plain one.

    \b
    Example:
      streamcore fit sales.store --target price --quantile 0.1,0.5,0.9
    """
    with progress_bar() as progress:
        result = streamcore.fit(data, progress=progress, **flags.given(options))
    if as_json:
        say_json(result.to_dict())
    else:
        _show_fits(result)


def _show_fits(result: "Regression") -> None:
    for target in dict.fromkeys(one.target for one in result):
        fits = [one for one in result if one.target == target]
        titles = [f"quantile {f.quantile:g}" if f.quantile else f"p = {f.p:g}" for f in fits]
        rows: list[list[object]] = [[target, *titles]]
        rows += [[name, *(f.coefficients[name] for f in fits)] for name in fits[0].coefficients]
        basis = "on all rows" if fits[0].loss_on == "all rows" else "(coreset estimate)"
        rows += [[], [f"loss {basis}", *(one.loss for one in fits)]]
        rows += [[key, *(getattr(one, key) for one in fits)] for key in ("exact", "rank")]
        say_table([*rows, []])


COMMANDS = [fit]
