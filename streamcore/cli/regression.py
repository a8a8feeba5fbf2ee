"""The command that fits a regression."""

import re
import shutil
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

import click

import streamcore
from streamcore.cli import flags
from streamcore.cli.output import say, say_json
from streamcore.cli.progress import progress_bar

Bounds = tuple[float | None, float | None]


@click.command()
@click.argument("data", type=flags.PATH)
@flags.listed("--target", flags.NAMES, "The column to predict, or several.")
@flags.listed("--features", flags.NAMES, "The columns to use. By default, all others.")
@click.option("--formula", metavar="TEXT", help="In place of those two, as 'log(y) ~ x * group'.")
@flags.listed("--by", flags.NAMES, "Fit each group of these columns' levels by itself.")
@click.option("--p", type=float, help="Minimise sum |r|^p. By default the store's p, or 1.")
@flags.listed("--quantile", flags.RANGES, "Fit these quantiles, or a range such as 0.05:0.95:0.05.")
@click.option(
    "--exact/--no-exact",
    default=None,
    help="Prove the optimum on all rows (the default for a plain source), or fit a coreset.",
)
@click.option("--track", is_flag=True, help="Keep this exact fit current from the new rows alone.")
@click.option("--tol", type=float, help="The relative gap that counts as exact. By default 1e-9.")
@click.option("--max-passes", type=int, help="The most reads to prove a fit. By default 30.")
@click.option("--standard-errors", is_flag=True, help="Add robust errors to an exact fit.")
@flags.column("--cluster", "Cluster the standard errors by this column.")
@click.option("--confidence", type=float, help="The level of the intervals. By default 0.95.")
@click.option(
    "--weights-kind", metavar="KIND", help="sampling (default), or frequency for counts of rows."
)
@click.option(
    "--bootstrap", type=int, metavar="N", help="Add bands over all quantiles, from N draws."
)
@click.option(
    "--test",
    multiple=True,
    metavar="TEXT",
    help="Test a term, 'a = 2*b' or 'equal slopes'. Repeatable.",
)
@flags.listed("--absorb", flags.NAMES, "Fit exactly, with a fixed effect for each of their levels.")
@click.option(
    "--effects", type=flags.PATH, metavar="FILE", help="Write those effects to this table."
)
@click.option(
    "--reference",
    multiple=True,
    metavar="COLUMN=LEVEL",
    help="Measure the other levels against it.",
)
@click.option("--intercept/--no-intercept", default=True, help="Fit an intercept (the default).")
@click.option("--ridge", type=float, help="Add this times the sum of squared slopes.")
@click.option("--lasso", type=float, help="Add this times the sum of absolute slopes.")
@flags.listed("--bounds", flags.BOUNDS, "Bounds on coefficients.")
@click.option(
    "--constraints", multiple=True, metavar="TEXT", help="Such as 'a + 2*b <= 10'. Repeatable."
)
@click.option("--non-crossing", is_flag=True, help="Keep the quantiles' fits in order.")
@click.option("--solver", metavar="NAME", help="coreset (default), or two-stage sampling.")
@flags.seed
@flags.measure
@flags.model_out
@click.option(
    "--table", type=flags.PATH, metavar="FILE", help="Write the coefficients as .csv, .md or .tex."
)
@click.option(
    "--explain", is_flag=True, help="Print the method, its reads and memory; fit nothing."
)
@flags.choosing
@flags.building
@flags.reading
@flags.running
@flags.as_json
def fit(
    data: str, as_json: bool, explain: bool, intercept: bool, bounds: Any, **options: Any
) -> None:
    """Fit a median, quantile, lp or least-squares regression.

    DATA is a plain source, which is fitted exactly, or a store, whose coreset is fitted. The
    options from --size on are for a plain source, where --size, --eps and --method ask for a
    coreset.

    \b
    Example:
      streamcore fit sales.parquet --target price --quantile 0.1,0.5,0.9
      streamcore fit sales.parquet --target price --quantile 0.9 --memory 1GB --explain
      streamcore fit sales.store --target price --exact --standard-errors --out model.json
      streamcore fit sales.store --target price --quantile 0.9 --exact --track
      streamcore fit sales.parquet --target price --absorb shop,week --cluster shop
      streamcore fit sales.parquet --formula "log(price) ~ area * city" --where "year >= 2020"
      streamcore fit sales.parquet --target price --features area --by city --table fits.csv
    """
    if options["target"] is None and options["formula"] is None:
        raise click.UsageError("Missing option '--target', or '--formula'.")
    chosen: dict[str, Any] = flags.given(options) | {
        "intercept": intercept,
        "exact": options["exact"],
        "bounds": _intersect(bounds or ()),
        "reference": _references(options["reference"]),
    }
    if explain:
        plan = streamcore.explain(data, **chosen)
        if as_json:
            say_json(plan.to_dict())
        else:
            _show_plan(plan.lines())
        return
    with progress_bar() as progress:
        result = streamcore.fit(data, progress=progress, **chosen)
    if as_json:
        say_json(result.to_dict())
    else:
        from streamcore.cli.coefficients import show_regression

        show_regression(result, options["track"])


def _show_plan(lines: Sequence[tuple[str, str]]) -> None:
    """Print each name with its value, which is wrapped to the terminal."""
    indent = max(len(name) for name, _ in lines) + 2
    width = max(shutil.get_terminal_size().columns - indent, 30)
    for name, value in lines:
        for number, line in enumerate(textwrap.wrap(value, width, break_on_hyphens=False)):
            say(f"{'' if number else name:{indent}}{line}")


def _references(given: Iterable[str]) -> dict[str, str]:
    """A comma starts another pair only before a name and an equals sign."""
    found: dict[str, str] = {}
    for pair in (pair for text in given for pair in re.split(r",\s*(?=[^,=]+=)", text)):
        name, equals, level = pair.partition("=")
        if not (name and equals):
            raise click.BadParameter(f"{pair!r} is not like shop=west.", param_hint="--reference")
        if found.setdefault(name, level) != level:
            raise click.BadParameter(f"{name!r} is given two levels.", param_hint="--reference")
    return found


def _intersect(bounds: Iterable[tuple[str, Bounds]]) -> dict[str, Bounds]:
    """Let every bound on a coefficient hold."""
    found: dict[str, Bounds] = {}
    for name, sides in bounds:
        lows, highs = (
            [end for end in ends if end is not None]
            for ends in zip(sides, found.get(name, sides), strict=True)
        )
        found[name] = max(lows, default=None), min(highs, default=None)
    return found
