"""Fit a store's groups from what was kept of them and the new rows, or else from all rows."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from streamcore.design.rows import Rows
from streamcore.engine.plan import WIDEST
from streamcore.fitting.groups.fitting import Groups, fit_groups, open_groups
from streamcore.fitting.groups.rows import GroupedLeaf, GroupRows
from streamcore.fitting.regression.fit_options import FitOptions
from streamcore.fitting.table import Table
from streamcore.fitting.tracking.rows import TrackedRows, answers_of
from streamcore.models.groups import GroupedRegression
from streamcore.sources.leaf import Piece, RowsGoneError
from streamcore.sources.schema import WEIGHT
from streamcore.sources.values import Values
from streamcore.store.format.records import Batch
from streamcore.tracking.groups import Centre, KeptGroups, band_rows
from streamcore.tree.batch import LeafRecord

# A centre is measured on about so many of a group's rows.
_SAMPLE = 50_000
_TOO_MANY = "its groups would keep more rows than fit in memory"


@dataclass(eq=False)
class TrackedGroups:
    """One run. `facts` go into the next sidecar, and `say` tells what had to be read."""

    rows: TrackedRows
    facts: dict[str, Any]
    say: Callable[[str], None]

    def result(self) -> GroupedRegression:
        """Return the exact fit of every group."""
        rows = self.rows
        self.facts["note"] = self.facts["note"] or _why_untracked(rows.asked, rows.p)
        if self.facts["note"]:
            rows.state.batches.clear()
            return fit_groups(Table.of_dataset(rows.dataset), rows.asked)
        if kept := self._kept():
            new = [batch for batch in rows.batches if batch.detail not in kept.batches]
            if found := self._fit(new, kept):
                return found
        found = self._fit(rows.batches, None)
        assert found
        return found

    def _kept(self) -> KeptGroups | None:
        state = self.rows.state
        if state.is_fresh or not (names := state.sidecar.body.get("objects")):
            return None
        kept = KeptGroups.unpack(state.get(names[0]))
        if set(kept.batches) <= {batch.detail for batch in self.rows.batches}:
            return kept
        self.say("A batch has left the fit, so all rows of its groups are read again.")
        return None

    def _fit(self, batches: Sequence[Batch], kept: KeptGroups | None) -> GroupedRegression | None:
        """Fit the kept rows and some batches. Return None if a group has moved too far."""
        rows, total = self.rows, self.rows.dataset.passes
        if len(rows.reader.readable(batches)) < len(batches):
            raise RowsGoneError(rows.cause)
        table = replace(Table.of_dataset(rows.dataset), passes=rows.reader.passes_over(batches))
        with open_groups(table, rows.asked, is_weighted=True) as groups:
            if kept:
                record = LeafRecord(
                    (Piece(0, 0, kept.usable + kept.skipped),), kept.skipped, kept.missing
                )
                groups.rows.add([GroupedLeaf(-1, record, kept.rows, kept.cells, kept.places)])
            if batches:
                groups.rows.read(table, groups.most)
            total.count += kept is None
            total.rows_read += table.passes.rows_read
            table.passes.count, table.passes.rows_read = total.count, total.rows_read
            groups.fit()
            counts, centres = groups.rows.counts.copy(), kept.centres if kept else {}
            if moved := sum(not _is_within(groups, *one) for one in centres.items()):
                self.say(
                    f"{moved:,} of the {len(counts):,} groups moved beyond what was kept of them, "
                    "so all rows were read again."
                )
                return None
            if kept:
                counts[: len(kept.counts)] += kept.counts - np.bincount(kept.places)
            for group in centres:
                own: dict[str, Any] = {"rows": int(counts[group]), "pseudo_r2": None}
                groups.fits[group] = [replace(fit, **own) for fit in groups.fits[group]]
            # What is kept has rows of all these batches, so gc must know when one is dropped.
            rows.state.hold_places(rows.batches)
            if batches:
                self._store(groups, counts, dict(centres))
            else:
                body = rows.state.sidecar.body
                self.facts |= {key: body[key] for key in ("objects", "bytes", "kept_rows")}
        return groups.result()

    def _store(self, groups: Groups, counts: np.ndarray, centres: dict[int, Centre]) -> None:
        state, parts, places = self.rows.state, list[Values](), list[np.ndarray]()
        size = 0
        for own, part in _reduced(groups, counts, centres):
            parts.append(part)
            places.append(own)
            if (size := size + len(part)) > 2 * groups.most:
                self.facts["note"] = _TOO_MANY
                state.batches.clear()
                return
        details = [batch.detail for batch in self.rows.batches]
        rows = Values.concatenate(parts), np.concatenate(places)
        data = KeptGroups(
            details, groups.rows.cells, counts, centres, *rows, groups.usable, *groups.gaps
        ).pack()
        self.facts |= {"objects": [state.put(data)], "bytes": len(data), "kept_rows": size}


def _why_untracked(asked: FitOptions, p: float) -> str | None:
    if p != 1 or asked.restrictions or asked.absorb or asked.standard_errors:
        return "groups are tracked only for quantiles with no errors, restrictions or effects"
    return None


def _is_within(groups: Groups, group: int, centre: Centre) -> bool:
    fits = groups.fits.get(group)
    return bool(fits and (centre.reaches(answers_of(fits)) < centre.radii).all())


def _reduced(
    groups: Groups, counts: np.ndarray, centres: dict[int, Centre]
) -> Iterator[tuple[np.ndarray, Values]]:
    """Yield what is kept of all groups, with each row's group. Bring the `centres` up to date."""
    rows = groups.rows
    for batch in rows.batches(groups.most):
        sizes = rows.counts[batch.start : batch.stop]
        values, ends = rows.take(batch) if sizes.sum() <= groups.most else None, np.cumsum(sizes)
        is_whole = np.ones(len(batch), bool)
        for place, group in enumerate(batch):
            pieces = partial(_pieces, rows, group, values, int(ends[place]))
            if centre := _centre(groups, group, int(counts[group]), centres.get(group), pieces):
                centres[group] = centre
            elif values is not None:
                continue
            is_whole[place] = False
            for piece in pieces():
                piece = _split(centre, piece) if centre else piece
                yield np.full(len(piece), group), piece
        if values is not None:
            index = np.flatnonzero(np.repeat(is_whole, sizes))
            yield np.repeat(batch, sizes)[index], values.take(index)


def _pieces(rows: GroupRows, group: int, values: Values | None, end: int) -> Iterator[Values]:
    """Yield a group's rows: those before the `end` of some `values`, or else run by run."""
    if values is None:
        yield from (rows.rows_of(*extent) for extent in rows.extents(group))
    else:
        yield values.take(slice(end - int(rows.counts[group]), end))


def _centre(
    groups: Groups,
    group: int,
    count: int,
    centre: Centre | None,
    pieces: Callable[[], Iterator[Values]],
) -> Centre | None:
    """Return a group's next centre, or None if it is to be kept whole."""
    if not (fits := groups.fits.get(group)):
        return None
    width, held = len(fits[0].coefficients), int(groups.rows.counts[group])
    wanted = band_rows(count, width, len(fits))
    if not centre and (2 * len(fits) * wanted > count or width > WIDEST):
        return None
    sample = Values.concatenate([one.take(slice(0, None, held // _SAMPLE + 1)) for one in pieces()])
    answers, targets = answers_of(fits), [fit.target for fit in fits]
    centre = centre or Centre.of(sample, groups.asked.features, targets, answers)
    return centre.narrowed(sample, wanted / held, answers) if centre else None


def _split(centre: Centre, values: Values) -> Values:
    """Apply `Centre.split` to rows whose last numbers are their weights."""
    own = Values(values.names[:-1], values.numbers[:, :-1], values.texts)
    kept = centre.split(Rows(own, values.numbers[:, -1]))
    return kept.values.beside(Values([WEIGHT], kept.weights[:, None], {}))
