"""Pass over what is kept of some segments, as the engine passes over a table.

The rows of the rings, and those of whole segments, are split anew in each pass, so that only the
few nearest to the fit are solved. The summaries of all other rows are the same in every pass.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial, reduce
from itertools import accumulate
from operator import add

import numpy as np

from streamcore.design.rows import Rows, join_rows
from streamcore.engine.question import Answer
from streamcore.engine.splitting import Split, Splitter
from streamcore.engine.summary import Kept, Summary, Tangents
from streamcore.linalg.rows import Floats
from streamcore.linalg.threads import ordered_map
from streamcore.tracking.segments import Cohort, Ring, Segment

# Rings are joined into runs of about this share of the rows that may be held.
_RUN_SHARE = 1 / 12


class Bands:
    """Passes over segments, for so many `tasks`. Up to `held` rows stay loaded between them."""

    def __init__(self, load: Callable[[Ring], Sequence[Rows]], tasks: int, held: int) -> None:
        self._load, self._tasks, self._held = load, tasks, held
        self._loaded: dict[Ring, Sequence[Rows]] = {}
        #: The outer rings whose rows are used in place of their summaries.
        self._opened: set[Ring] = set()

    def open(self, segments: Sequence[Segment], answers: dict[int, Answer], share: float) -> None:
        """Use each outer ring of whose inner radius some task's answer takes up this share."""
        reaches = _Reaches(answers)
        for segment in segments:
            for ring in segment.rings[1:]:
                if reaches.share(segment.cohort, ring.summaries) >= share:
                    self._opened.add(ring)

    def counts(self, segments: Sequence[Segment]) -> Floats:
        """Return how many rows a pass splits for each task."""
        rings = (ring.counts for segment in segments for ring in self._rings(segment))
        whole = sum(len(segment.rows or ()) for segment in segments)
        return np.array([[whole] * self._tasks, *rings], float).sum(axis=0)

    def summaries(
        self, segments: Sequence[Segment], splitter: Splitter, places: Sequence[int]
    ) -> list[list[Summary]]:
        """Return the summaries of all rows, for the tasks at the places of a splitter's rules."""
        rings = [ring for segment in segments for ring in self._rings(segment)]
        whole, stored = [x.rows for x in segments if x.rows], [x for x in rings if not x.rows]
        room = self._held - sum(segment.held_rows for segment in segments)
        ends = accumulate(sum(ring.counts) for ring in stored)
        staying = {ring for ring, end in zip(stored, ends, strict=True) if end <= room}
        self._loaded = {ring: rows for ring, rows in self._loaded.items() if ring in staying}

        def split(run: Sequence[Ring]) -> Split:
            rows = {ring: self._loaded.get(ring) or self._load(ring) for ring in run}
            self._loaded.update({ring: rows[ring] for ring in staying.intersection(run)})
            kept = (Kept.of(join_rows([own[j] for own in rows.values()])) for j in places)
            each = zip(splitter.rules, kept, strict=True)
            return [(rule, splitter.split_again(rule, own)) for rule, own in each]

        work = [partial(split, run) for run in self._runs(rings)]
        work += [partial(splitter.chunk, replace(one, number=j)) for j, one in enumerate(whole)]
        others = [self._others(segments, place) for place in places]
        if not work:
            return others
        found = splitter.finalise(reduce(splitter.combine, ordered_map(lambda one: one(), work)))
        return [[one, *rest] for one, rest in zip(found, others, strict=True)]

    def _rings(self, segment: Segment) -> list[Ring]:
        return [ring for ring in segment.rings if not ring.summaries or ring in self._opened]

    def _runs(self, rings: Sequence[Ring]) -> list[list[Ring]]:
        runs: dict[int, list[Ring]] = {}
        for ring, end in zip(rings, accumulate(sum(one.counts) for one in rings), strict=True):
            runs.setdefault(int(end / (_RUN_SHARE * self._held)), []).append(ring)
        return list(runs.values())

    def _others(self, segments: Sequence[Segment], place: int) -> list[Summary]:
        """Return one task's summaries of the rows that are not split: one for each cohort."""
        cohorts: dict[Cohort | None, list[Summary]] = {}
        for one in segments:
            closed = (ring.summaries for ring in one.rings[1:] if ring not in self._opened)
            for own in (one.summaries, *closed) if one.cohort else ():
                cohorts.setdefault(one.cohort, []).append(own[place])
        drawn = [Summary([one.drawn]) for one in segments if one.drawn]
        return [*drawn, *map(_joined, cohorts.values())]


def shares_of_radius(segments: Sequence[Segment], answers: dict[int, Answer]) -> list[float]:
    """Return the largest share of each segment's radius that the answer of a task takes up.

    The answers are given by the places of their tasks. A whole segment has no limit.
    """
    reaches = _Reaches(answers)
    return [np.inf if one.drawn else reaches.share(one.cohort, one.summaries) for one in segments]


class _Reaches:
    """The reach of some answers from the centres of each cohort, worked out once."""

    def __init__(self, answers: dict[int, Answer]) -> None:
        self._answers = answers
        self._known: dict[tuple[Cohort, int], float] = {}

    def share(self, cohort: Cohort | None, summaries: Sequence[Summary]) -> float:
        share = 0.0
        for place, answer in self._answers.items():
            if cohort and (tangents := summaries[place].tangents) and tangents.mass:
                if (cohort, place) not in self._known:
                    self._known[cohort, place] = tangents.reach(answer)
                radius = max(tangents.radius, cohort.rules[place].tie)
                share = max(share, self._known[cohort, place] / radius)
        return share


def _joined(summaries: Sequence[Summary]) -> Summary:
    """Join the summaries of one cohort. Tangents of no rows must not limit the radius."""
    every = [one.tangents for one in summaries if one.tangents]
    tangents: Tangents = reduce(add, [one for one in every if one.mass] or every)
    return Summary([Kept.join([kept for one in summaries for kept in one.kept])], tangents)
