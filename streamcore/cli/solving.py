"""The commands that fit a regression, apply a model, and measure a store."""

from typing import TYPE_CHECKING, Any

import click

import streamcore
from streamcore.cli import flags
from streamcore.cli.output import say, say_json, say_table
from streamcore.cli.progress import progress_bar
from streamcore.errors import StreamcoreError

if TYPE_CHECKING:
    from streamcore.tasks.regression import Fit, Regression


@click.command()
@click.argument("data", type=flags.PATH)
@click.option(
    "--target", required=True, type=flags.NAMES, help="The column to predict, or several."
)
@click.option("--features", type=flags.NAMES, help="The columns to use. By default, all others.")
@click.option("--p", type=float, help="Minimise sum |r|^p. By default the store's p, or 1.")
@click.option("--quantile", type=flags.NUMBERS, help="Fit these quantiles.")
@click.option("--exact", is_flag=True, help="Read all rows a few times, and prove the optimum.")
@click.option("--tol", type=float, help="The relative gap at which --exact stops. By default 1e-9.")
@click.option("--max-passes", type=int, help="The most passes for --exact. By default 30.")
@click.option("--standard-errors", is_flag=True, help="With --exact: robust errors and intervals.")
@click.option("--cluster", metavar="COLUMN", help="Cluster the standard errors by this column.")
@click.option("--confidence", type=float, help="The level of the intervals. By default 0.95.")
@click.option("--intercept/--no-intercept", default=True, help="Fit an intercept (the default).")
@click.option("--ridge", type=float, help="Add this times the sum of squared slopes.")
@click.option("--lasso", type=float, help="Add this times the sum of absolute slopes.")
@click.option("--bounds", type=flags.BOUNDS, help="Bounds on coefficients.")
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

    DATA is a store or a plain source. The options from --size on say how to summarise a plain one.

    \b
    Example:
      streamcore fit sales.store --target price --quantile 0.1,0.5,0.9
      streamcore fit sales.store --target price --exact --standard-errors --out model.json
    """
    with progress_bar() as progress:
        chosen: dict[str, Any] = flags.given(options) | {
            "intercept": intercept,
            "bounds": dict(bounds or ()),
        }
        result = streamcore.fit(data, progress=progress, **chosen)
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
        basis = "on all rows" if fits[0].loss_on == "all rows" else f"({fits[0].loss_on} estimate)"
        rows += [[], [f"loss {basis}", *(one.loss for one in fits)]]
        for key in ("penalty", "exact", "gap", "passes", "rank", "clusters"):
            values = [getattr(one, key) for one in fits]
            if key == "exact" or any(values):
                rows.append([key, *(f"{v:.1e}" if key == "gap" else v for v in values)])
        say_table([*rows, []])
        for one, title in zip(fits, titles, strict=True):
            _show_errors(one, title)


def _show_errors(one: "Fit", title: str) -> None:
    if one.standard_errors is None or one.intervals is None:
        return
    level = f"{100 * (one.confidence or 0):g}%"
    rows: list[list[object]] = [[title, "estimate", "std. error", f"{level} from", "to"]]
    for name, value in one.coefficients.items():
        rows.append([name, value, one.standard_errors[name], *(one.intervals[name] or "--")])
    say_table([*rows, []])


@click.command()
@click.argument("model", type=flags.PATH)
@click.argument("sources", type=flags.PATH, nargs=-1, required=True, metavar="SOURCE...")
@click.option(
    "--out",
    type=flags.PATH,
    required=True,
    metavar="FILE",
    help="A .parquet, .csv or .zarr to write.",
)
@click.option("--keep", type=flags.NAMES, help="Input columns to copy to the output.")
@click.option("--unseen", metavar="error|missing", help="What an unseen category gives.")
@flags.reading
@flags.as_json
def predict(model: str, sources: tuple[str, ...], as_json: bool, **options: Any) -> None:
    """Stream rows through a saved model, one output row for each.

    \b
    Example:
      streamcore predict model.json new.parquet --out predictions.parquet --keep order_id
    """
    with progress_bar() as progress:
        rows = streamcore.predict(model, *sources, progress=progress, **flags.given(options))
    if as_json:
        say_json({"file": options["out"], "rows": rows})
    else:
        say(f"Wrote {rows:,} rows to {options['out']}.")


@click.command()
@click.argument("store", type=flags.PATH)
@click.option("--max-distortion", type=float, help="Exit with 1 above this, such as 0.05.")
@click.option("--max-passes", type=int, help="The most passes over the rows. By default 5.")
@flags.choosing
@flags.running
@flags.as_json
def verify(store: str, as_json: bool, **options: Any) -> None:
    """Measure a store's distortion against its sources.

    \b
    Example:
      streamcore verify sales.store --max-distortion 0.05
    """
    with progress_bar() as progress:
        found = streamcore.verify(store, progress=progress, **flags.given(options))
    if as_json:
        say_json(found.to_dict())
    else:
        rows = [
            ("measured distortion", f"{found.distortion:.2%}; the true one may be higher"),
            ("coreset cost / full cost", f"{found.lowest:.6g} to {found.highest:.6g}"),
            *((key, getattr(found, key)) for key in ("p", "rows", "passes")),
        ]
        say_table(rows, numeric=False)
    if not found.ok:
        raise StreamcoreError(
            f"The distortion is {found.distortion:.3g}, above the limit of "
            f"{found.max_distortion:g}. Build the store with a larger --size."
        )
