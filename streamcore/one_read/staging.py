"""Read a table in stages, each split around the fits of the rows before it.

The first stage is kept whole, and so is a table that ends there. After each stage the regions
shrink, and the band's rows that are then far from every fit are summed too.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from math import sqrt
from typing import Any

import numpy as np

from streamcore.design.row_map import RowMap
from streamcore.design.rows import Rows, join_rows
from streamcore.execution.passes import Passes
from streamcore.execution.stages import Stages
from streamcore.linalg.aggregation import Aggregation
from streamcore.linalg.histogram import Histogram
from streamcore.linalg.model_matrix import ALL
from streamcore.linalg.rows import Floats
from streamcore.linalg.threads import parallel_map
from streamcore.one_read.programs import Programs
from streamcore.one_read.reading import PILOTS, Question, Reading
from streamcore.one_read.splitting import Split, Splitter
from streamcore.one_read.tally import Tally
from streamcore.regression.exact.regions import Regions
from streamcore.regression.problem import Problem
from streamcore.regression.solve import solve_many
from streamcore.sources.leaf import Leaf
from streamcore.tree.batch import LeafRecord

# A band of so many numbers costs about as much to solve as one more stage does.
_CHEAP_BAND = 4_000_000
# A stage multiplies the rows that have been read by a factor between these.
_LEAST_GROWTH, _MOST_GROWTH = 2, 16
# The drawn rows, over the square root of the rows read. They size the band of a second read.
_DRAWN = 30
# The band's share of the weight is read from about so many rows.
_SPACED = 30_000

_State = tuple[Tally, Split]


@dataclass(frozen=True, eq=False)
class _StageAggregation(Aggregation[Leaf, _State, _State]):
    """Tally each leaf, unless that `is_known`, and split it or else keep it whole."""

    question: Question
    row_map: RowMap
    splitter: Splitter | None
    is_known: bool = False

    def chunk(self, leaf: Leaf) -> _State:
        rows, question = self.row_map.rows(leaf), self.question
        counted = rows.take(slice(0)) if self.is_known else rows
        tally = Tally.of(counted, question.columns, question.factor_width)
        tally = replace(tally, records=((leaf.number, LeafRecord.of(leaf)),))
        if question.counts_targets and len(counted):
            targets = rows.values.select(question.targets).numbers.T
            tally = replace(tally, histograms=[Histogram.of(y, rows.weights) for y in targets])
        if self.splitter:
            return tally, self.splitter.split(rows)
        return tally, Split([rows], [], [], np.empty(0), np.inf)

    def combine(self, first: _State, second: _State) -> _State:
        combine = self.splitter.combine if self.splitter else Split.__add__
        return first[0].join(second[0], self.question.columns), combine(first[1], second[1])


def read(passes: Passes, row_map: RowMap, question: Question) -> Reading | None:
    """Read all rows once. Return None if there is not even an unusable one."""
    with passes.in_stages(row_map) as (stages, aggregate):
        reading = _first_stage(stages, aggregate, _StageAggregation(question, row_map, None))
        while reading and not stages.has_ended:
            reading, splitter, rows = _next_stage(reading, stages.rows)
            reading = reading.after(splitter, reading.split_band(splitter))
            room = replace(splitter, most=max(splitter.most - sum(map(len, reading.band)), 0))
            reading = _extend(reading, *aggregate(_StageAggregation(question, row_map, room), rows))
    return reading


def read_again(passes: Passes, row_map: RowMap, reading: Reading) -> Reading | None:
    """Read all rows around the estimates of a reading, if their band is likely to fit."""
    count, question = reading.tally.count, reading.question
    if not (regions := Programs(reading, reading.features, reading.coordinates).regions(0)):
        return None
    splitter = _splitter(reading, regions, _distances(reading, regions), count, question.most // 2)
    if splitter.radius < 0.7:
        return None
    with passes.in_stages(row_map) as (_, aggregate):
        aggregation = _StageAggregation(question, row_map, splitter, is_known=True)
        split = aggregate(aggregation, reading.tally.source_rows)[1]
    return replace(reading, stages=()).after(splitter, split)


def hold(parts: Sequence[Rows], question: Question) -> Reading:
    """Return the reading of rows that are already in memory."""
    columns = question.columns
    tallies = parallel_map(lambda rows: Tally.of(rows, columns, question.factor_width), parts)
    return Reading(question, Tally.total(tallies, columns), parts)


def _first_stage(
    stages: Stages, aggregate: Callable[..., Any], keep: _StageAggregation
) -> Reading | None:
    """Keep as many leaves as fit, and more if most of their rows turn out to be unusable."""
    most, leaf_rows = keep.question.most, stages.leaf_rows
    if (state := aggregate(keep, max(most // leaf_rows, 1) * leaf_rows)) is None:
        return None
    while state[0].count <= min(most // 4, state[0].source_rows // 2) and not stages.has_ended:
        state = keep.combine(state, aggregate(keep, leaf_rows))
    return Reading(keep.question, state[0], state[1].band)


def _extend(reading: Reading, tally: Tally, split: Split) -> Reading:
    """Add the next leaves to the last stage, which so far has only the rows of an earlier band."""
    *earlier, last = reading.stages
    split = Split(list(reading.band), [], list(last.drawn), last.sums, last.radius) + split
    tally = reading.tally.join(tally, reading.question.columns)
    return replace(reading, tally=tally, stages=earlier).after(last.splitter, split)


def _next_stage(reading: Reading, total: int | None) -> tuple[Reading, Splitter, int]:
    """Fit the rows so far, and choose how to split how many more of the source's rows."""
    question, done, regions = reading.question, reading.tally.source_rows, None
    usable = reading.tally.count / done
    if question.keeps_band and reading.can_steer:
        unseen = 1 - done / total if total else 1
        regions = Programs(reading, reading.features, reading.coordinates).regions(unseen)
    if regions is None:
        reading = replace(reading, question=replace(question, keeps_band=False))
        rows = _grow(done, _MOST_GROWTH * done, total)
        regions = _pilot_regions(reading) if reading.can_steer else None
        size = min(reading.pilot_size * (PILOTS if regions else 1), max(question.most // 4, 4_000))
        seed, rate = (1, len(reading.stages)), size / (rows * usable)
        splitter = Splitter(labels=reading.labels, regions=regions, rate=rate, seed=seed)
        return reading, splitter, rows - done
    cheap = min(_CHEAP_BAND * len(question.fits) // (len(question.columns) + 4), question.most // 2)
    distances, shares = found = _distances(reading, regions)
    share = shares[min(int(np.searchsorted(distances, 1)), len(shares) - 1)]
    rows = _grow(done, int(cheap / share / usable), total)
    return reading, _splitter(reading, regions, found, rows * usable, cheap), rows - done


def _grow(done: int, wanted: int, total: int | None) -> int:
    """Return the rows that will have been read after the next stage."""
    rows = min(max(wanted, _LEAST_GROWTH * done), _MOST_GROWTH * done)
    return total if total and total < 1.5 * rows else rows


def _splitter(
    reading: Reading, regions: Regions, found: tuple[Floats, Floats], count: float, wanted: int
) -> Splitter:
    """Take a radius of 1, or as much more as gives `wanted` of so many rows, if the band fits."""
    (distances, shares), most = found, reading.question.most
    places = np.searchsorted(shares, np.array([wanted, 0.8 * most]) / count)
    wide, widest = distances[np.minimum(places, len(distances) - 1)]
    drawn = min(_DRAWN * sqrt(count) + reading.pilot_size, most / 4 + reading.pilot_size)
    return Splitter(
        labels=reading.labels,
        regions=regions,
        rate=drawn / count,
        seed=(2, len(reading.stages), int(count)),
        radius=float(min(max(wide, 1), widest if places[1] < len(distances) else np.inf)),
        most=most,
    )


def _distances(reading: Reading, regions: Regions) -> tuple[Floats, Floats]:
    """Return rising distances, and the share of all rows that is within each."""
    step = (sum(map(len, reading.band)) + sum(len(d.rows) for d in reading.drawn)) // _SPACED + 1
    some = slice(None, None, step)
    parts = [rows.take(some) for rows in (*reading.band, *(one.rows for one in reading.drawn))]
    counts = [np.ones(len(rows)) for rows in parts[: len(reading.band)]]
    counts += [1 / one.probability[some] for one in reading.drawn]
    splitter = Splitter(labels=reading.labels, regions=regions, rate=0, seed=())
    order = np.argsort(distances := splitter.distances(join_rows(parts)))
    shares = np.cumsum(np.concatenate(counts)[order])
    return distances[order], shares / shares[-1]


def _pilot_regions(reading: Reading) -> Regions:
    """Fit the pilot sample, and take each fit's typical residual as its unit."""
    question, weights = reading.question, reading.weights
    features, targets = reading.model_matrix().take(ALL).split(len(reading.features))
    problems = [Problem(loss, question.intercept) for loss in question.losses]
    coefficients, units, first = [], [], int(question.intercept)
    for target in targets:
        for fit in solve_many(features, target, weights, problems):
            beta = fit.coefficients
            sizes = np.abs(target - features.matvec(beta[first:]) - beta[:first].sum())
            largest, p = sizes.max() or 1.0, problems[0].loss.p
            coefficients.append(beta)
            units.append(largest * np.average((sizes / largest) ** p, 0, weights) ** (1 / p) or 1)
    return reading.regions(np.array(coefficients), np.array(units))
