"""The command that fits a regression."""

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import TYPE_CHECKING, Any

import click

import streamcore
from streamcore.cli import flags
from streamcore.cli.output import say, say_json, say_table
from streamcore.cli.progress import progress_bar
from streamcore.display import APPROXIMATE, estimate, supported_digits

if TYPE_CHECKING:
    from streamcore.models.regression import Fit, Regression

Bounds = tuple[float | None, float | None]


@click.command()
@click.argument("data", type=flags.PATH)
@flags.listed("--target", flags.NAMES, "The column to predict, or several.", required=True)
@flags.listed("--features", flags.NAMES, "The columns to use. By default, all others.")
@click.option("--p", type=float, help="Minimise sum |r|^p. By default the store's p, or 1.")
@flags.listed("--quantile", flags.RANGES, "Fit these quantiles, or a range such as 0.05:0.95:0.05.")
@click.option(
    "--exact/--no-exact",
    default=None,
    help="Prove the optimum on all rows (the default for files), or fit a coreset.",
)
@click.option("--track", is_flag=True, help="Keep this exact fit current from the new rows alone.")
@click.option("--tol", type=float, help="The relative gap that counts as exact. By default 1e-9.")
@click.option("--max-passes", type=int, help="The most reads to prove a fit. By default 30.")
@click.option("--standard-errors", is_flag=True, help="Add robust errors to an exact fit.")
@flags.column("--cluster", "Cluster the standard errors by this column.")
@click.option("--confidence", type=float, help="The level of the intervals. By default 0.95.")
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
@flags.choosing
@flags.building
@flags.reading
@flags.running
@flags.as_json
def fit(data: str, as_json: bool, intercept: bool, bounds: Any, **options: Any) -> None:
    """Fit a median, quantile, lp or least-squares regression.

    DATA is a plain source, which is fitted exactly, or a store, whose coreset is fitted. The
    options from --size on are for a plain source, where --size, --eps, --method and --leaf-rows
    ask for a coreset.

    \b
    Example:
      streamcore fit sales.parquet --target price --quantile 0.1,0.5,0.9
      streamcore fit sales.store --target price --exact --standard-errors --out model.json
      streamcore fit sales.store --target price --quantile 0.9 --exact --track
      streamcore fit sales.parquet --target price --absorb shop,week --cluster shop
    """
    with progress_bar() as progress:
        chosen: dict[str, Any] = flags.given(options) | {
            "intercept": intercept,
            "exact": options["exact"],
            "bounds": _intersect(bounds or ()),
            "reference": _references(options["reference"]),
        }
        result = streamcore.fit(data, progress=progress, **chosen)
    if as_json:
        say_json(result.to_dict())
    else:
        _show_fits(result, options["track"])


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


def _show_fits(result: "Regression", is_tracked: bool) -> None:
    for target in dict.fromkeys(one.target for one in result):
        fits = [one for one in result if one.target == target]
        titles = [f"quantile {f.quantile:g}" if f.quantile else f"p = {f.p:g}" for f in fits]
        columns = list(map(_columns, fits, titles))
        names = [target, *fits[0].coefficients]
        rows: list[list[object]] = [[*row] for row in zip(names, *chain(*columns), strict=True)]
        blanks = [""] * (len(columns[0]) - 1)
        rows += [
            [],
            *([key, *chain(*([v, *blanks] for v in own))] for key, own in _facts(fits, is_tracked)),
        ]
        say_table([*rows, []])
        for one, title in zip(fits, titles, strict=True):
            _show_errors(one, title)
    if result[0].approximation_errors:
        say(APPROXIMATE)


def _columns(one: "Fit", title: str) -> list[Sequence[object]]:
    """Return the column of a fit's coefficients and, if they are approximate, of their errors."""
    if (errors := one.approximation_errors) is None:
        return [[title, *one.coefficients.values()]]
    pairs = (supported_digits(value, errors[name]) for name, value in one.coefficients.items())
    return list(zip((title, "approx. error"), *pairs, strict=True))


def _facts(fits: list["Fit"], is_tracked: bool) -> Iterator[tuple[str, list[object]]]:
    """Yield the lines under the coefficients."""
    if fits[0].loss_on == "all rows":
        yield "loss on all rows", [one.loss for one in fits]
    else:
        yield f"loss ({fits[0].loss_on} estimate)", [estimate(one.loss) for one in fits]
    yield "rows", [one.rows for one in fits]
    yield "skipped rows", [one.skipped_rows for one in fits]
    if is_tracked:
        yield "rows read", [one.rows_read for one in fits]
    for key in ("penalty", "exact", "gap", "passes", "rank", "clusters"):
        values = [getattr(one, key) for one in fits]
        if key == "exact" or any(values):
            yield key, [f"{v:.1e}" if key == "gap" else v for v in values]
    for name, column in (fits[0].absorbed or {}).items():
        yield f"effects of {name}", [column["levels"]] * len(fits)


def _show_errors(one: "Fit", title: str) -> None:
    if one.standard_errors is None or one.intervals is None:
        return
    level = f"{100 * (one.confidence or 0):g}%"
    rows: list[list[object]] = [[title, "estimate", "std. error", f"{level} from", "to"]]
    for name, value in one.coefficients.items():
        rows.append([name, value, one.standard_errors[name], *(one.intervals[name] or "--")])
    say_table([*rows, []])
