"""The commands that describe the shape of the rows: low rank, columns and clusters."""

from typing import Any

import click

import streamcore
from streamcore.cli import flags
from streamcore.cli.output import say, say_json, say_table
from streamcore.cli.progress import progress_bar

_SHOWN = 40

_common = flags.together(
    flags.scale,
    flags.seed,
    flags.measure,
    flags.model_out,
    flags.choosing,
    flags.building,
    flags.reading,
    flags.running,
    flags.as_json,
)


def _solve(task: str, data: str, options: dict[str, Any], **always: Any) -> Any:
    """Run a task. Return its result, or None if that has been printed as JSON."""
    as_json = options.pop("as_json")
    with progress_bar() as progress:
        result = getattr(streamcore, task)(
            data, progress=progress, **flags.given(options), **always
        )
    if as_json:
        say_json(result.to_dict())
    return None if as_json else result


def _show(result: Any, caveat: str | None) -> None:
    head, rows = result._numbers()
    say_table([head, *(rows[j] for j in result._leading(min(len(rows), _SHOWN)))])
    if len(rows) > _SHOWN:
        say(f"... and {len(rows) - _SHOWN:,} more; --json gives all.")
    basis = "on all rows" if result.loss_on == "all rows" else f"({result.loss_on} estimate)"
    say()
    if getattr(result, "losses", None):
        head, rows = result._loss_by_rank()
        say_table([head, *rows])
        say()
    counts = [["rows", result.rows], ["skipped rows", result.skipped_rows]]
    say_table([[f"loss {basis}", result.loss], *counts])
    if caveat:
        say(caveat)


@click.command("low-rank")
@click.argument("data", type=flags.PATH)
@click.option("--k", type=int, required=True, help="The number of components.")
@click.option("--p", type=float, help="The power in the loss. By default the store's p, or 1.")
@click.option(
    "--loss",
    metavar="NAME",
    help="subspace (default) for bad rows, sparse for bad and missing cells, or entrywise.",
)
@click.option("--center/--no-center", default=True, help="Centre the subspace (the default).")
@click.option("--guesses", type=int, help="With --loss entrywise, widen to rank 3k by guessing.")
@click.option(
    "--start",
    metavar="NAME",
    help="pca or bicriteria; with --loss entrywise, clipped-svd or sketch. By default both.",
)
@_common
def low_rank(data: str, center: bool, **options: Any) -> None:
    """Find components that outliers do not turn. At p = 2 this is PCA.

    \b
    Example:
      streamcore low-rank sensors.store --k 3 --scale robust --out model.json
    """
    if result := _solve("low_rank", data, options, center=center):
        caveat = "The problem is not convex: this is a local minimum, and a lower loss may exist."
        if result.p == 2 and result.loss_kind != "sparse":
            caveat = "This is PCA of the coreset: the table is sparse, or too wide for an R factor."
        _show(result, None if result.exact else caveat)


@click.command("select-columns")
@click.argument("data", type=flags.PATH)
@click.option("--k", type=int, required=True, help="The number of columns to choose.")
@click.option("--p", type=float, help="The power in the loss, from 1 to 2.")
@click.option("--intercept", is_flag=True, help="Rebuild the other columns with an intercept.")
@_common
def select_columns(data: str, **options: Any) -> None:
    """Choose the columns that best rebuild all the others.

    \b
    Example:
      streamcore select-columns sensors.store --k 3
    """
    if result := _solve("select_columns", data, options):
        say(f"Chosen: {', '.join(result.columns)}")
        say()
        _show(result, "The search is greedy: a better set may exist.")


@click.command()
@click.argument("data", type=flags.PATH)
@click.option("--k", type=int, required=True, help="The number of centres.")
@_common
def cluster(data: str, **options: Any) -> None:
    """Find k-median centres. A store must be built --for k-median.

    \b
    Example:
      streamcore cluster sensors.parquet --k 5 --out clusters.json
    """
    if result := _solve("cluster", data, options):
        _show(result, "This is a local minimum: a lower loss may exist.")


COMMANDS = [low_rank, select_columns, cluster]
