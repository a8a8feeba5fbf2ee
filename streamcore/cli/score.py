"""The command that measures a saved model on other rows."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import click

import streamcore
from streamcore.cli import flags
from streamcore.cli.output import say, say_json, say_table
from streamcore.cli.progress import progress_bar
from streamcore.display import fit_title

if TYPE_CHECKING:
    from streamcore.models.scores import Scores

# The most fits that a table of groups has side by side.
_ACROSS = 3


@click.command()
@click.argument("model", type=flags.PATH)
@click.argument("sources", type=flags.PATH, nargs=-1, required=True, metavar="SOURCE...")
@flags.column("--by", "Score each value of this column, in place of each batch.")
@flags.column("--weights", "The column of row weights.")
@flags.where
@flags.choosing
@flags.reading
@flags.running
@flags.as_json
def score(model: str, sources: tuple[str, ...], as_json: bool, **options: Any) -> None:
    """Measure a saved model's loss on rows, and the coverage of its quantiles.

    Each SOURCE is one batch. It may also be a store, whose batches are read again.

    \b
    Example:
      streamcore score model.json today.parquet yesterday.parquet
      streamcore score model.json sales.store --last 30 --by shop
    """
    with progress_bar() as progress:
        scores = streamcore.score(model, *sources, progress=progress, **flags.given(options))
    if as_json:
        say_json(scores.to_dict())
        return
    say_table(_totals(scores))
    for first in range(0, len(scores.fits), _ACROSS) if len(scores.groups) > 1 else ():
        say()
        say_table(_by_group(scores, slice(first, first + _ACROSS), with_coverage=not first))


def _totals(scores: "Scores") -> Iterator[list[object]]:
    has_shares = scores.fits[0]["target"] is not None
    yield [f"{scores.rows:,} rows", "loss", "mean loss", *["below", "on the fit"] * has_shares]
    for fit in scores.fits:
        shares = [_percent(fit["below"]), _percent(fit["on"])] * has_shares
        yield [
            fit_title(fit["target"], fit["quantile"], fit["p"]),
            fit["loss"],
            fit["mean_loss"],
            *shares,
        ]
    if scores.intervals:
        yield []
        yield ["interval", "nominal", "coverage", "", ""]
    for one in scores.intervals:
        title = f"{one['target']}, {one['lower']:g} to {one['upper']:g}"
        yield [title, _percent(one["nominal"]), _percent(one["coverage"]), "", ""]


def _by_group(scores: "Scores", some: slice, with_coverage: bool) -> Iterator[list[object]]:
    """Give each fit's mean loss and the share below it, and the coverage of the widest interval."""
    intervals, several = (
        scores.intervals[:with_coverage],
        len({f["target"] for f in scores.fits}) > 1,
    )
    head: list[object] = [scores.by or "batch", "rows"]
    for fit in scores.fits[some]:
        own = f"{fit['target']} " * several + (f"q{fit['quantile']:g} " if fit["quantile"] else "")
        head += [f"{own}loss", *["below"] * bool(fit["quantile"])]
    yield head + [f"{one['lower']:g}-{one['upper']:g}" for one in intervals]
    for group in scores.groups:
        row: list[object] = ["(missing)" if group["name"] is None else group["name"], group["rows"]]
        for fit in group["fits"][some]:
            mean = None if fit["mean_loss"] is None else float(f"{fit['mean_loss']:.4g}")
            row += [mean, *[_percent(fit["below"])] * bool(fit["quantile"])]
        yield row + [_percent(one["coverage"]) for one in group["intervals"][: len(intervals)]]


def _percent(share: float | None) -> str | None:
    return None if share is None else f"{share:.1%}"
