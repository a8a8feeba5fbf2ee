"""The commands that make, change and describe a store."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import click

import streamcore
from streamcore.cli import flags
from streamcore.cli.output import note, say, say_json, say_table
from streamcore.cli.progress import progress_bar
from streamcore.display import OUTDATED
from streamcore.options import several

if TYPE_CHECKING:
    from streamcore.api.store import Info
    from streamcore.models.info import TrackedFit

_BATCHES_SHOWN = 20

batch_name = click.option("--batch", metavar="NAME", help="Name the batch. By default, its path.")


@click.command()
@click.argument("sources", type=flags.PATH, nargs=-1, required=True, metavar="SOURCE...")
@click.option(
    "--store", type=flags.PATH, required=True, metavar="STORE", help="A new folder for the store."
)
@click.option("--p", type=float, help="The norm to preserve, from 1 (the default) to 20.")
@click.option(
    "--for", "for_", metavar="PURPOSE", help="regression (default), low-rank or k-median."
)
@click.option("--k", type=int, help="With --for low-rank or k-median, the largest k to serve.")
@flags.scale
@flags.building
@flags.listed("--carry", flags.NAMES, "Leave these out of the summary, for fit --absorb.")
@flags.seed
@click.option("--keep-rows", is_flag=True, help="Also copy every row into the store.")
@batch_name
@flags.reading
@flags.running
@flags.as_json
def build(sources: tuple[str, ...], store: str, as_json: bool, **options: Any) -> None:
    """Summarise tables into a new store.

    A SOURCE is a Zarr array or group, a Parquet, CSV or .npy file, a folder or a quoted glob.
    Each becomes one batch.

    \b
    Example:
      streamcore build 2025.parquet --store sales.store --exclude order_id
    """
    from streamcore.api.store import build

    with progress_bar() as progress:
        result = build(store, sources, progress=progress, **flags.given(options))
    show_info(result, as_json)


@click.command()
@click.argument("store", type=flags.PATH)
@click.argument("sources", type=flags.PATH, nargs=-1, required=True, metavar="SOURCE...")
@batch_name
@click.option("--replace", is_flag=True, help="Swap the named batch, or one whose source changed.")
@flags.reading
@flags.running
@flags.as_json
def append(store: str, sources: tuple[str, ...], as_json: bool, **options: Any) -> None:
    """Add rows to a store, reading only the new ones.

    It is safe to repeat: a file that the store already has adds nothing. SOURCE may be - for
    standard input, which is added unless its --batch name repeats.

    \b
    Example:
      streamcore append sales.store 2026-01.parquet
    """
    with progress_bar() as progress:
        result = streamcore.Store.open(store).append(
            *sources, progress=progress, **flags.given(options)
        )
    show_info(result, as_json)


@click.command()
@click.argument("store", type=flags.PATH)
@flags.at
@flags.as_json
def info(store: str, at: int | None, as_json: bool) -> None:
    """Describe a store, and what is known of its error.

    \b
    Example:
      streamcore info sales.store --json
    """
    show_info(streamcore.Store.open(store).info(at), as_json, batches=True)


@click.command()
@click.argument("store", type=flags.PATH)
@click.argument("file", type=flags.PATH)
@flags.choosing
@flags.as_json
def export(store: str, file: str, as_json: bool, **which: Any) -> None:
    """Write the coreset's rows, with _weight and _row.

    FILE ends in .parquet, .csv or .zarr.

    \b
    Example:
      streamcore export sales.store coreset.parquet
    """
    core = streamcore.Store.open(store).coreset(**which)
    core.export(file)
    if as_json:
        say_json({"file": file, "coreset_rows": len(core), "digest": core.digest})
    else:
        say(f"Wrote {len(core):,} rows to {file}.")


def show_info(result: "Info", as_json: bool, batches: bool = False) -> None:
    """Print the state of a store."""
    facts = result.to_dict()
    for name, reason in result.unchanged.items():
        note(f"Nothing to append from {name}: {reason}.")
    if as_json:
        say_json(facts)
        return
    gaps = ", ".join(f"{name} {count:,}" for name, count in result.missing.items())
    columns = ", ".join(result.columns[:30]) + ", ..." * (len(result.columns) > 30)
    rows: list[tuple[str, object]] = [
        ("rows", result.rows),
        ("skipped rows", f"{result.skipped_rows:,} (missing: {gaps})" if gaps else 0),
        ("coreset rows", result.coreset_rows),
        ("columns", columns),
        *(("carried", name) for name in result.settings.get("carry", ())),
        *(("where", text) for text in filter(None, [result.settings.get("where")])),
        ("batches", len(result.batches)),
        ("version", result.version),
        ("digest", result.digest),
    ]
    if certificate := result.certificate:
        from streamcore.reducers.certificate import is_outdated

        bounds, found = certificate.proved, certificate.measured
        rows.append(("method", f"{certificate.method}, p = {certificate.p:g}"))
        if result.settings["k"]:
            rows.append(("for", f"{result.settings['for']}, k up to {result.settings['k']}"))
        if scale := result.settings.get("scale"):
            rows.append(("scale", scale))
        ratio = f"coreset cost / full cost is in [{bounds.lower:.6g}, {bounds.upper:.6g}]"
        rows.append(("proved", ratio if bounds.lower or bounds.upper < math.inf else "nothing"))
        if found:
            rows.append(("measured", f"distortion {found.distortion:.2%}. {found.against}"))
        if eps := facts["eps"]:
            reached = f"reached {certificate.distortion:.3g} ({eps['kind']})"
            rows.append(("eps", f"asked {eps['requested']:g}, {reached}"))
        if is_outdated(certificate):
            rows.append(("outdated", OUTDATED))
    say_table(rows, numeric=False)
    if batches and result.batches:
        say()
        if len(result.batches) > _BATCHES_SHOWN:
            say(f"The last {_BATCHES_SHOWN} batches; --json lists all.")
        listed = [
            (b.name, b.rows, b.skipped_rows, b.time) for b in result.batches[-_BATCHES_SHOWN:]
        ]
        say_table([("batch", "rows", "skipped", "appended"), *listed])
    for fit in result.tracked if batches else ():
        say()
        say_table(_tracked_lines(fit, result.version), numeric=False)


def _tracked_lines(fit: "TrackedFit", version: int) -> Iterator[tuple[str, str]]:
    loss = (
        f"quantile {', '.join(map('{:g}'.format, fit.quantiles))}"
        if fit.quantiles
        else f"p = {fit.p:g}"
    )
    features = ", ".join(fit.features[:8]) + ", ..." * (len(fit.features) > 8)
    model = fit.formula or f"{', '.join(fit.targets)}{f' on {features}' * bool(features)}"
    yield "tracked", fit.name
    yield "  fit", f"{model}; {loss}"
    if fit.where:
        yield "  where", fit.where
    if fit.by:
        yield "  by", ", ".join(fit.by)
    if fit.window:
        each = (f"{key} {', '.join(map(str, several(own)))}" for key, own in fit.window.items())
        yield "  window", "; ".join(each)
    behind = "current" if fit.version >= version else f"as of version {fit.version}"
    yield (
        "  state",
        f"{fit.kept_rows:,} of {fit.rows:,} rows in {fit.bytes / 1e6:,.2f} MB; {behind}",
    )
    if fit.jobs:
        yield "  jobs", ", ".join(fit.jobs)
    if fit.note:
        yield "  reads all", fit.note


COMMANDS = [build, append, info, export]
