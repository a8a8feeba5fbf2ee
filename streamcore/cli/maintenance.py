"""The commands that look after a store: its history, its size and its health."""

from dataclasses import asdict
from typing import Any

import click

import streamcore
from streamcore.cli import flags
from streamcore.cli.output import note, say, say_json, say_table
from streamcore.cli.store import show_info
from streamcore.errors import InputError, StreamcoreError, listing


@click.command()
@click.argument("store", type=flags.PATH)
@click.argument("names", nargs=-1, metavar="[BATCH]...")
@click.option("--batch", multiple=True, metavar="NAME", help="The same as naming it. Repeatable.")
@click.option("--keep-last", type=int, metavar="N", help="Drop all but the last N batches.")
@click.option("--keep-days", type=float, metavar="D", help="Drop batches appended over D days ago.")
@flags.date_column
@flags.as_json
def drop(
    store: str, names: tuple[str, ...], batch: tuple[str, ...], as_json: bool, **keep: Any
) -> None:
    """Remove batches, without reading any row but for its date.

    A BATCH is a name from `streamcore info`, or a range first..last.

    \b
    Example:
      streamcore drop sales.store --keep-last 12
    """
    result = streamcore.Store.open(store).drop(*names, *batch, **keep)
    note(f"Dropped {listing(result.dropped)}." if result.dropped else "Nothing to drop.")
    show_info(result, as_json)


@click.command()
@click.argument("store", type=flags.PATH)
@flags.as_json
def log(store: str, as_json: bool) -> None:
    """List a store's versions, for use with --at.

    \b
    Example:
      streamcore log sales.store
    """
    versions = streamcore.Store.open(store).log()
    if as_json:
        say_json({"versions": list(map(asdict, versions))})
        return
    rows: list[list[object]] = [["version", "time", "action", "rows", "digest", "batches"]]
    for one in versions:
        change = [f"-{name}" for name in one.dropped] + [f"+{name}" for name in one.added]
        shown = " ".join(change[:4]) + f" and {len(change) - 4} more" * (len(change) > 4)
        digest = "(freed)" if one.freed else one.digest and one.digest[:12]
        rows.append([str(one.version), one.time, one.action, one.rows, digest, shown])
    say_table(rows, numeric=False)


@click.command()
@click.argument("store", type=flags.PATH)
@click.option("--repair", is_flag=True, help="Make bad files again from their children or sources.")
@flags.as_json
def check(store: str, repair: bool, as_json: bool) -> None:
    """Read every file of a store, and exit with 1 if any is damaged or missing.

    \b
    Example:
      streamcore check sales.store --repair
    """
    health = streamcore.Store.open(store).check(repair)
    if as_json:
        say_json(health.to_dict())
    else:
        for file in health.repaired:
            say(f"Repaired {file}")
        for bad in health.damaged:
            say(f"{bad['file']} {bad['problem']}")
        if health.ok:
            say(f"All {health.files:,} files are whole.")
    if not health.ok:
        advice = "Restore them, or drop their batches." if repair else "Try --repair."
        raise StreamcoreError(
            f"Damaged or missing files in {store}: {len(health.damaged)}. {advice}"
        )


@click.command()
@click.argument("store", type=flags.PATH)
@click.option("--keep-versions", type=int, metavar="N", help="Keep the last N. By default 1.")
@click.option("--idle-hours", type=float, help="Take a writer this idle for dead. By default 24.")
@click.option("--dry-run", is_flag=True, help="Say what would be freed, and free nothing.")
@flags.as_json
def gc(store: str, as_json: bool, **options: Any) -> None:
    """Free earlier versions, and the files that no kept version needs.

    It is safe beside a writer. A freed version stays in the log, and cannot be read.

    \b
    Example:
      streamcore gc sales.store --keep-versions 10
    """
    done = streamcore.Store.open(store).gc(**flags.given(options))
    if as_json:
        say_json(done.to_dict())
    else:
        say(
            f"{'Would free' if done.dry_run else 'Freed'} {len(done.freed_versions):,} versions "
            f"and {done.freed_files:,} files ({done.freed_bytes / 1e6:,.1f} MB)."
        )


@click.command()
@click.argument("store", type=flags.PATH)
@click.argument("names", nargs=-1, metavar="[FIT]...")
@click.option("--all", "everything", is_flag=True, help="Remove the state of every tracked fit.")
@flags.as_json
def untrack(store: str, names: tuple[str, ...], everything: bool, as_json: bool) -> None:
    """Remove what a store keeps for tracked fits. Tracking one again reads all rows.

    A FIT is a name from `streamcore info`.

    \b
    Example:
      streamcore untrack sales.store --all
    """
    if bool(names) == everything:
        raise InputError("Name the fits to remove, as `streamcore info` lists them, or give --all.")
    removed = streamcore.Store.open(store).untrack(*names)
    if as_json:
        say_json({"untracked": removed})
    else:
        say(f"Removed {listing(removed)}." if removed else "No fit is tracked.")


COMMANDS = [drop, untrack, log, check, gc]
