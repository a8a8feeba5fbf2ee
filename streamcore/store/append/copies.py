"""Prove, by reading both, that one file holds the first rows of another."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from streamcore.errors import InputError, warn
from streamcore.sources.blocks import as_table
from streamcore.sources.overlap import find_overlaps
from streamcore.sources.repeats import IF_MEANT, repeat_error
from streamcore.sources.sketch import Hashes, Sketch, row_hashes
from streamcore.sources.source import Part
from streamcore.sources.values import Values, cell_hashes
from streamcore.store.append.fingerprints import FingerprintMatcher, IngestedRange
from streamcore.tree.settings import Plan

_ODD = np.uint64(1_000_003)


@dataclass(frozen=True)
class Comparison:
    """How many first rows two parts share, whether those vary, and whether each ends there."""

    shared: int
    is_varied: bool
    first_ends: bool
    second_ends: bool


def compare(first: Part, second: Part, plan: Plan) -> Comparison:
    """Read two parts side by side, until they differ or one ends."""
    scans, none = (_scan(first, plan), _scan(second, plan)), np.empty(0, np.uint64)
    held, shared, seen = [none, none], 0, set[int]()
    while True:
        held = [rows if len(rows) else next(s, none) for rows, s in zip(held, scans, strict=True)]
        size = min(map(len, held))
        unlike = np.flatnonzero(held[0][:size] != held[1][:size])
        same = int(unlike[0]) if len(unlike) else size
        shared += same
        if same and len(seen) < 2:
            seen |= {int(held[0][:same].min()), int(held[0][:same].max())}
        if not size or len(unlike):
            return Comparison(shared, len(seen) > 1, not len(held[0]), not len(held[1]))
        held = [rows[size:] for rows in held]


def prefix_rows(part: Part, taken: Sequence[IngestedRange], matcher: FingerprintMatcher) -> int:
    """Count a file's rows if they are all among the first that were taken from another.

    One row, however often it is repeated, may agree by chance, and counts for none.
    """
    if matcher.has_rows_from(part, taken[-1].origin.stop):
        return 0
    try:
        original = matcher.reopen(taken)
        found = compare(part, original, matcher.plan)
        if not found.first_ends or matcher.first_change(original, taken, reread=False):
            return 0
    except InputError:
        return 0
    return found.shared if found.is_varied else 0


def without_copies(parts: Sequence[Part], sketches: Sequence[Sketch], plan: Plan) -> list[Part]:
    """Leave out each file of a batch that is a copy of another, or of its first rows.

    Refuse files that share rows in any other way.
    """
    left_out: set[Part] = set()
    for overlap in find_overlaps(sketches):
        first, second = parts[overlap.earlier], parts[overlap.later]
        if {first, second} & left_out:
            continue
        found = compare(first, second, plan)
        copy, whole = (second, first) if found.second_ends else (first, second)
        if copy.start or not (found.first_ends or found.second_ends):
            raise repeat_error(second, first)
        left_out.add(copy)
        warn(
            f"Left out {copy.reader.name}, which holds the first {found.shared:,} rows of "
            f"{whole.reader.name}. The store would get those rows twice. {IF_MEANT}"
        )
    kept = (part for part in parts if part not in left_out)
    return [replace(part, number=number) for number, part in enumerate(kept)]


def _scan(part: Part, plan: Plan) -> Iterator[Hashes]:
    """Hash each row, with the columns that the store carries."""
    schema = replace(plan.schema, carried=plan.carried)
    for block in (one for one in part.blocks(schema, plan.leaf_rows) if one.num_rows):
        values = Values.of(block, schema.read).by_value(schema.aliases, schema.declared.verbatim)
        hashes = row_hashes(values)
        for name in plan.carried:
            hashes = hashes * _ODD + cell_hashes(as_table(block)[name], name)
        yield hashes
