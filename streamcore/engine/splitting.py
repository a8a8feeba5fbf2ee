"""Split rows into a summary for each task, by its rule and within its limits."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, reduce
from itertools import groupby

import numpy as np

from streamcore.design.labels import Label
from streamcore.design.rows import Rows
from streamcore.engine.metric import Lengths, Metric
from streamcore.engine.summary import Kept, Rule, Summary, Tangents
from streamcore.linalg.aggregation import Aggregation
from streamcore.linalg.rows import Floats, Index, empty_aligned
from streamcore.linalg.threads import parallel_map

# The rows of one call of the kernel, over all tasks. They are still in cache for the second call.
_RUN = 65_536
# A strip is the longest whose buffer fits in so many bytes. In one that is shorter than any of
# these, starting the loops costs as much as running them.
_STRIPS, _FIRST_CACHE = (512, 256, 128), 48_000
# Exact lengths cost the square of the numbers. From so many on, a bound rules most rows out first,
# if it would leave no more than this share.
_COARSE_FROM, _COARSE_SHARE = 8, 0.4
# A summary that overflows is cut to this share of its limit.
_AFTER_CUT = 0.7
# The share of a sample that goes by leverage alone, so that it spans every direction.
_EVEN_SHARE = 0.3
# Many small arrays are slow to send from one worker to another.
_MOST_PIECES, _SHORT_PIECE = 256, 8_192
_ONE = np.ones(1)

#: For each task, its rule as far as that has been narrowed, and its summary.
Split = list[tuple[Rule, Summary]]


@dataclass(frozen=True, eq=False)
class Splitter(Aggregation[Rows, Split, list[Summary]]):
    """The aggregation of a pass. Its rules are expected to keep a `share` of the rows together."""

    metric: Metric
    rules: Sequence[Rule]
    seed: int
    share: float = 1.0
    lengths: Lengths = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "lengths", self.metric.lengths())

    def chunk(self, rows: Rows) -> Split:
        """Split the rows of one leaf."""
        found = _Run(self, self.rules, rows, _ONE, self.seed).summaries(share=self.share)
        return [self._within_limits(*one) for one in zip(self.rules, found, strict=True)]

    def combine(self, first: Split, second: Split) -> Split:
        """Join two splits, and narrow any summary that is then too long."""
        each = zip(first, second, strict=True)
        return [self._within_limits(_narrower(a[0], b[0]), _join(a[1], b[1])) for a, b in each]

    def finalise(self, state: Split) -> list[Summary]:
        """Return the summary of each task. A long one stays in pieces, to save a copy."""
        return [Summary(_gathered(own.kept), own.tangents, rule) for rule, own in state]

    def split_again(self, rule: Rule, kept: Kept) -> Summary:
        """Split the rows that one task has kept. None gets a higher probability than it had."""
        seed = self.seed + 7919 * len(kept) + 1
        return _Run(self, [rule], kept.rows, kept.probability, seed).summaries()[0]

    def split_certain(self, rule: Rule, summary: Summary, share: float = 1.0) -> Summary:
        """Split the rows that a summary was certain to keep, around any centre."""

        def split(place: int) -> Summary:
            kept, seed = summary.kept[place], self.seed + 7919 * place + 2
            chosen = np.flatnonzero(kept.probability >= 1)
            return _Run(self, [rule], kept.rows, _ONE, seed).summaries(chosen, share)[0]

        found = reduce(_join, parallel_map(split, range(len(summary.kept))))
        return self._within_limits(rule, found)[1]

    def _within_limits(self, rule: Rule, summary: Summary) -> tuple[Rule, Summary]:
        if len(summary) <= rule.most + 2 * rule.sample:
            return rule, summary
        assert summary.tangents
        kept = Kept.join(summary.kept)
        rule, summed = _cut(rule, kept), Summary([], summary.tangents)
        return rule, _join(summed, self.split_again(rule, kept))


def narrowed(summary: Summary, size: int) -> Summary:
    """Split the rows that a pass was certain to keep around its own centre, and keep so many."""
    assert summary.rule and summary.tangents
    step = len(summary) // size + 1
    # A few of the rows, each standing for as many as are passed over, show what the rule must be.
    some = Kept.join(
        [one.take(np.flatnonzero(one.probability >= 1)[::step]) for one in summary.kept]
    )
    some = replace(some, probability=some.probability / step)
    rule = _cut(replace(summary.rule, most=size // 4 // step, sample=size), some)
    rule = replace(rule, most=size)
    return Splitter(summary.tangents.metric, [rule], 0).split_certain(rule, summary, 1 / step)


def rate_factor(rates: Floats, counts: Floats, size: float) -> float:
    """Return c such that ``sum count * min(1, c * rate)`` over a sample's (m,) rows is `size`."""
    if not len(rates):
        return 0.0
    order = np.argsort(-rates)
    rates, counts = rates[order] + 1e-300, counts[order]
    certain = np.cumsum(counts) - counts
    rest = np.cumsum((rates * counts)[::-1])[::-1]
    # Each candidate takes the rows before it for certain. The right one is the largest.
    return float(((size - certain) / rest).max())


def rate_factors(even: Floats, near: Floats, counts: Floats, size: float) -> tuple[float, float]:
    """Return the factors of the two `sampling_rates` of some rows, for a sample of this size."""
    return (
        rate_factor(even, counts, _EVEN_SHARE * size),
        rate_factor(near, counts, (1 - _EVEN_SHARE) * size),
    )


def _cut(rule: Rule, kept: Kept) -> Rule:
    """Lower a rule's radius and its rates, so that it keeps fewer of these rows than it may."""
    from streamcore.kernels.splitting import UNKNOWN

    most, is_unknown = int(_AFTER_CUT * rule.most), kept.lengths >= np.sqrt(UNKNOWN)
    count, room = int(np.count_nonzero(is_unknown)), max(most // 2, 1)
    if count > room or (count and rule.unknown_rate < np.inf):
        # They are sampled by themselves, or their great lengths would crowd out all other rows.
        weights, counts = kept.rows.weights[is_unknown], 1 / kept.probability[is_unknown]
        rate = min(rule.unknown_rate, rate_factor(weights, counts, max(room // 4, rule.sample)))
        rule = replace(rule, unknown_rate=rate)
    known = kept.take(np.flatnonzero(~is_unknown)) if count else kept
    return _cut_known(rule, known, most - min(count, room))


def _cut_known(rule: Rule, kept: Kept, most: int) -> Rule:
    """Narrow a rule, so that it keeps so many of these rows within its radius."""
    from streamcore.kernels.splitting import is_tied, sampling_rates

    loss, counts = rule.task.loss, 1 / kept.probability
    tied, tie_rate = is_tied(kept.residuals, kept.lengths, rule.tie), rule.tie_rate
    if np.count_nonzero(tied) > (most // 2 if tie_rate == np.inf else rule.sample // 2):
        importance = (kept.rows.weights * kept.lengths**2)[tied]
        tie_rate = min(tie_rate, rate_factor(importance, counts[tied], rule.sample // 2))
        if np.count_nonzero(counts[tied] <= 1) > rule.sample // 2:
            rule = replace(rule, scarce_beyond=np.inf)
    distances = np.where(tied, 0 if tie_rate == np.inf else np.inf, np.abs(kept.residuals))
    distances /= kept.lengths
    farthest = np.partition(distances, most)[most] if len(kept) > most else np.inf
    radius = min(rule.radius, float(farthest))
    beyond = np.flatnonzero((distances >= radius) & ~tied)
    even, near = sampling_rates(
        kept.residuals[beyond], kept.lengths[beyond], loss.p, loss.tau, rule.softening
    )
    if len(beyond):
        weights = kept.rows.weights[beyond]
        rates = rate_factors(weights * even, weights * near, counts[beyond], rule.sample)
        even_rate, near_rate = min(rule.even_rate, rates[0]), min(rule.near_rate, rates[1])
        rule = replace(rule, near_rate=near_rate, even_rate=even_rate)
    return replace(rule, radius=radius, tie_rate=tie_rate)


def _narrower(first: Rule, second: Rule) -> Rule:
    if first is second:
        return first
    return replace(
        first,
        radius=min(first.radius, second.radius),
        near_rate=min(first.near_rate, second.near_rate),
        even_rate=min(first.even_rate, second.even_rate),
        tie_rate=min(first.tie_rate, second.tie_rate),
        unknown_rate=min(first.unknown_rate, second.unknown_rate),
        scarce_beyond=max(first.scarce_beyond, second.scarce_beyond),
    )


def _join(first: Summary, second: Summary) -> Summary:
    """Join the summaries of different rows of one split."""
    assert first.tangents and second.tangents
    kept = [*first.kept, *second.kept]
    kept = _gathered(kept) if len(kept) % _MOST_PIECES < len(second.kept) else kept
    return Summary(kept, first.tangents + second.tangents)


def _gathered(pieces: Sequence[Kept]) -> list[Kept]:
    """Join the pieces that are short."""
    marks = np.cumsum([0, *map(len, pieces[:-1])]) // _SHORT_PIECE
    return [
        Kept.join([pieces[j] for j in own]) for _, own in groupby(range(len(pieces)), marks.item)
    ]


class _Run:
    """The calls of the kernel for one leaf. Its rows were kept with some `prior` probabilities."""

    def __init__(
        self, splitter: Splitter, rules: Sequence[Rule], rows: Rows, prior: Floats, seed: int
    ) -> None:
        from streamcore.kernels import splitting

        self._kernel, self._splitter, self._rules, self._rows = splitting, splitter, rules, rows
        metric, values = splitter.metric, rows.values
        place, self._width = metric.coding.place, len(metric.origin) + 1
        numbers = [label.column for label in metric.coding.labels if label.level is None]
        self._targets = list(dict.fromkeys(rule.task.target for rule in rules))
        columns = dict(zip(values.names, values.columns, strict=True))
        # The kernel has only the addresses of these arrays, so they are held here.
        self._vectors = [*map(columns.__getitem__, (*numbers, *self._targets)), rows.weights, prior]
        self._codes = [
            np.require(text.codes, np.int32, ["C", "A"]) for text in values.texts.values()
        ]
        most = max((len(text.levels) for text in values.texts.values()), default=0)
        lookup = np.zeros((len(self._codes), most), np.uint32)
        for line, (name, text) in zip(lookup, values.texts.items(), strict=True):
            line[: len(text.levels)] = [place.get(Label(name, x), len(place)) for x in text.levels]
        places = np.flatnonzero(metric.coding.is_number)
        self._layout = (
            np.array([(_address(one), _stride(one)) for one in self._vectors], np.int64),
            metric.origin[places],
            places,
            np.array(list(map(_address, self._codes)), np.int64),
            lookup,
        )
        self._seed = np.uint64(hash((seed, rows.number)) % 2**63)
        self._sums, self._totals = np.zeros((len(rules), self._width)), np.zeros((len(rules), 3))

    def summaries(self, chosen: Index | None = None, share: float = 1.0) -> list[Summary]:
        """Split all the rows, or only the `chosen` ones. About a `share` of them will be kept."""
        splitter, tasks = self._splitter, len(self._rules)
        if chosen is None:
            chosen = _counting(len(self._rows).bit_length())[: len(self._rows)]
        count = len(chosen)
        is_coarse = len(self._layout[2]) >= _COARSE_FROM
        is_coarse &= share * splitter.lengths.looseness < _COARSE_SHARE
        step = max(_RUN // tasks, 2048)
        found, pieces = (
            np.empty((tasks, min(step, count), 5)),
            [[np.empty((0, 5))] for _ in self._rules],
        )
        for start in range(0, count, step):
            index = chosen[start : start + step]
            if is_coarse:
                index = found[0, : self._split(index, True, found)[0], 0].astype(np.intp)
            counts = self._split(index, False, found)
            for own, entries, kept in zip(pieces, found, counts.tolist(), strict=True):
                own.append(entries[:kept].copy())
        return [
            self._summary(task, np.concatenate(own).T.copy()) for task, own in enumerate(pieces)
        ]

    def _split(self, index: Index, is_coarse: bool, found: Floats) -> Index:
        counts = np.zeros(len(self._rules), np.intp)
        self._kernel.split_rows(
            *self._layout,
            index,
            self._seed,
            *self._lengths[is_coarse],
            is_coarse,
            *self._tasks,
            self._sums,
            self._totals,
            found,
            counts,
            *self._buffers,
        )
        return counts

    def _summary(self, task: int, found: Floats) -> Summary:
        rule, (index, *vectors) = self._rules[task], found
        split = self._splitter.metric, rule.centre, rule.unit, rule.clear_radius
        tangents = Tangents(*split, self._sums[task, :-1], *self._totals[task].tolist())
        rows = replace(self._rows, groups=None).take(index.astype(np.intp))
        return Summary([Kept(rows, *vectors)], tangents)

    @cached_property
    def _lengths(self) -> list[tuple[Floats, Floats, Floats]]:
        """The tables of exact lengths, and those of their bound."""
        own, unknown, none = self._splitter.lengths, self._kernel.UNKNOWN, np.empty((0, 0))
        singles, diagonal = (np.append(one[:-1], unknown) for one in (own.singles, own.diagonal))
        return [(singles, own.pairs, own.whitening), (diagonal, none, none)]

    @cached_property
    def _tasks(self) -> tuple[Floats, Floats, Floats]:
        """The settings and the points, in the order of the kernel's columns."""
        metric, settings = self._splitter.metric, []
        points = np.zeros((2, len(self._rules), self._width))
        for number, rule in enumerate(self._rules):
            loss, target = rule.task.loss, self._targets.index(rule.task.target)
            limits = rule.radius, rule.tie, rule.softening, rule.scarce_beyond
            rates = rule.near_rate, rule.even_rate, rule.tie_rate, rule.unknown_rate
            settings.append((target, rule.unit, loss.p, loss.above, loss.below, *limits, *rates))
            points[:, number, :-1] = metric.gamma(rule.centre), metric.gamma(rule.tie_point)
        return np.array(settings, float), points[0], points[1]

    @cached_property
    def _buffers(self) -> tuple[Floats, np.ndarray]:
        lines = len(self._layout[2]) + self._kernel.VECTORS + 2 * len(self._rules)
        strip = next((n for n in _STRIPS if 8 * n * lines <= _FIRST_CACHE), _STRIPS[-1])
        length = strip + self._kernel.PADDING
        return empty_aligned(lines, length), np.empty((len(self._codes), length), np.uint32)


@cache
def _counting(bits: int) -> Index:
    """Return 0, 1, 2 and so on. To make them for each leaf takes a tenth of a pass."""
    return np.arange(1 << bits)


def _address(array: np.ndarray) -> int:
    return int(array.__array_interface__["data"][0])


def _stride(vector: Floats) -> int:
    """Count in floats. A single value stands for every row."""
    assert vector.dtype == np.float64 and vector.flags.aligned
    return vector.strides[0] // 8 if len(vector) > 1 else 0
