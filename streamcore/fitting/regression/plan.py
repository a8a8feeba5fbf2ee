"""The plan of any regression: its method, its reads, its memory, and why.

It is a pure function of the question and of some facts about the rows. What only a read can show,
such as the levels of a text or the length of a CSV file, is a fact with which it is asked again.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum, StrEnum
from typing import Any

from streamcore.engine import plan as engine
from streamcore.engine.plan import VECTORS, WIDEST, FitPlan, Storage
from streamcore.engine.question import Question
from streamcore.errors import InputError
from streamcore.execution.memory import workers_within
from streamcore.fitting.regression.budget import COPIES, Budget, share_out
from streamcore.fitting.regression.facts import FirstRead, Reads, RootFacts, Shape, SourceFacts
from streamcore.fitting.regression.fit_options import FitOptions
from streamcore.memory import OverMemoryError
from streamcore.reducers.registry import default_size
from streamcore.regression.loss import Loss
from streamcore.regression.memory import Need

# Text is solved by levels from this many columns on, for up to so many rows for each pair of them.
# With more rows the passes are quicker, and need no temporary file. Tuned on the flights.
_LEVELS_WIDTH, _PER_COLUMN, _ROWS_PER_PAIR = 65, 4, 100
# The usual passes that follow a root, and those if summaries prove no fit but their own centre.
_PASSES_FROM_ROOT, _PASSES_WITHOUT_RADIUS = 2, 3
# The fewest rows of a pilot sample.
_PILOT_ROWS = 4_000
# Beside its band, a task holds about so many pilot samples. Measured on 99 quantiles of 21 columns.
_TASK_PILOTS = 4
#: However low the limit on memory is, standard errors have a band of so many rows a coefficient.
ERRORS_BAND = 200


class FitMethod(StrEnum):
    """The ways to fit a regression. The first that can serve is taken."""

    TRACKED = "tracked"
    GROUPS = "groups"
    FIXED_EFFECTS = "fixed effects"
    TWO_STAGE = "two-stage sample"
    MOMENTS = "moments"
    CORESET = "coreset"
    BY_LEVELS = "by levels"
    IN_MEMORY = "in memory"
    ONE_READ = "one read"
    PASSES = "passes"


class Pilot(Enum):
    """Where a fit gets its levels, its moments and its first sample."""

    ROOT = "a coreset that exists"
    WHOLE_ROOT = "a coreset that has every row, which are then held"
    NEW_CORESET = "a coreset that is built for it"
    FIRST_READ = "the engine's first read"
    READ = "a first read that has been made"
    OWN = "the method's own read"


_APPROXIMATE = FitMethod.TWO_STAGE, FitMethod.CORESET
_OF_ENGINE = FitMethod.IN_MEMORY, FitMethod.ONE_READ, FitMethod.PASSES
_REASONS = {
    FitMethod.TRACKED: "The store keeps a summary of each batch, so after the first fit only "
    "new batches are read, for as long as the summaries prove the optimum.",
    FitMethod.GROUPS: "The rows are sorted by group as they are read, and each group is fitted "
    "by itself.",
    FitMethod.FIXED_EFFECTS: "The rows are sorted by level, and the effects are eliminated.",
    FitMethod.TWO_STAGE: "Two passes draw a sample, which is fitted in place of the rows.",
    FitMethod.MOMENTS: "The moments of the rows give least squares exactly.",
    FitMethod.CORESET: "The coreset is fitted in place of the rows. --exact fits all rows.",
    FitMethod.BY_LEVELS: "A text column has so many levels that it is quicker to eliminate them.",
    FitMethod.IN_MEMORY: "All rows can be held, so further passes cost no read.",
    FitMethod.ONE_READ: "The rows are dear to read, so one read in stages keeps those that are "
    "near the fit.",
    FitMethod.PASSES: "Each pass keeps the rows that are near the fit, and sums the others.",
}


@dataclass(frozen=True, kw_only=True)
class Facts:
    """All that a plan depends on besides the question. What is not known yet is None.

    Attributes
    ----------
    features, p
        The table's columns that are features, and the power of the loss.
    has_text
        Whether some feature has levels.
    learning
        The reads that a formula has yet to make, to learn its state.
    limit, workers
        The limit on memory, and the most threads that the user and the machine allow.
    budget
        How the limit was shared out, once that can no longer change.
    ruled_out
        Methods that are not to be tried, with the reason. One that hands on rows names itself.
    """

    features: Sequence[str]
    p: float
    has_text: bool = False
    is_store: bool = False
    learning: Reads = field(default_factory=Reads)
    source: SourceFacts | None = None
    root: RootFacts | None = None
    shape: Shape | None = None
    read: FirstRead | None = None
    limit: int | None = None
    workers: int = 1
    budget: Budget | None = None
    ruled_out: Mapping[FitMethod, str] = field(default_factory=dict)

    @property
    def rows(self) -> int | None:
        """The rows that a read of the sources would give."""
        return self.source.rows if self.source else self.shape.rows if self.shape else None


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class RegressionPlan:
    """How a regression is fitted, as `streamcore.explain` returns it.

    Attributes
    ----------
    method, why
        The way to fit, and the reason.
    passed_over
        Why each method that comes before it cannot serve, unless it was not asked for.
    steps
        The reads of all rows that each part of the fit makes.
    workers, memory, least_memory
        The threads that read; about the most bytes that the process takes; and the lowest limit on
        those under which the fit starts. Levels that are not known yet add to both.
    """

    method: FitMethod
    why: str
    passed_over: Mapping[FitMethod, str]
    steps: Mapping[str, Reads]
    workers: int
    memory: int
    least_memory: int
    facts: Facts
    pilot: Pilot
    fits_at_once: int
    need: Need
    budget: Budget
    engine: FitPlan

    @property
    def reads(self) -> int:
        """The usual number of reads of all rows."""
        return sum(one.usual for one in self.steps.values())

    @property
    def most_reads(self) -> int:
        """The most reads that the fit can make, unless it has millions of clusters."""
        return sum(one.most for one in self.steps.values())

    @property
    def exact(self) -> bool:
        """Whether the method finds the optimum on all rows."""
        return self.method not in _APPROXIMATE

    def require_memory(self) -> None:
        """Refuse a fit that cannot start under the limit."""
        if (limit := self.facts.limit) and self.least_memory > limit:
            advice = self.need.advice + ", or build with a smaller --leaf-rows" * (
                self.facts.is_store and bool(self.facts.source)
            )
            raise OverMemoryError(
                f"{self.need.what} about {math.ceil(self.least_memory / 1e6):,} MB with one "
                f"worker, and the limit is {limit / 1e6:,.0f} MB. Raise --memory, or {advice}."
            )

    def to_dict(self) -> dict[str, Any]:
        """Return what ``fit --explain --json`` prints."""
        return {
            "method": self.method.value,
            "exact": self.exact,
            "why": self.why,
            "rows": self.facts.rows,
            "reads": self.reads,
            "most_reads": self.most_reads,
            "steps": [
                {"step": name, "reads": one.usual, "most_reads": one.most}
                for name, one in self.steps.items()
            ],
            "workers": self.workers,
            "memory": self.memory,
            "least_memory": self.least_memory,
            "passed_over": {method.value: why for method, why in self.passed_over.items()},
        }

    def lines(self) -> list[tuple[str, str]]:
        """Return the names and the values of what ``fit --explain`` prints."""
        rows, total = self.facts.rows, Reads(self.reads, self.most_reads)
        memory = f"up to about {self.memory / 1e6:,.0f} MB"
        memory += f"; --memory must be {math.ceil(self.least_memory / 1e6)}MB or more"
        has_levels = self.method in (FitMethod.GROUPS, FitMethod.FIXED_EFFECTS)
        memory += ". Levels add to both." * (has_levels or _lacks_levels(self.facts))
        if self.method is FitMethod.TRACKED:
            memory = f"{memory.rstrip('.')}. The leaves of a batch that it reads add to both."
        return [
            ("method", f"{self.method}, {'exact' if self.exact else 'approximate'}"),
            ("why", self.why),
            *[("rows", f"{rows or 0:,}")] * (rows is not None),
            ("reads", _count(total)),
            *((f"  {name}", _count(one)) for name, one in self.steps.items() if one != total),
            ("workers", str(self.workers)),
            ("memory", memory),
            *((f"not {method}", why) for method, why in self.passed_over.items()),
        ]

    def __repr__(self) -> str:
        width = max(len(name) for name, _ in self.lines())
        return "\n".join(f"{name:{width}}  {value}" for name, value in self.lines())


def settled(asked: FitOptions, prefers_coreset: bool) -> FitOptions:
    """Decide whether a fit is exact, if the user has not."""
    if asked.exact is not None:
        return asked
    return asked.with_exact(not prefers_coreset and asked.solver == "coreset")


def plan_regression(asked: FitOptions, facts: Facts) -> RegressionPlan:
    """Plan a fit whose options are `settled`."""
    question, loss = question_of(asked, facts.features, facts.p), Loss(facts.p)
    tried = dict(_obstacles(asked, facts, loss))
    method = next((one for one, why in tried.items() if why is None), FitMethod.PASSES)
    # Only the choice among the engine's own methods depends on the memory.
    budget = facts.budget or _budget(asked, facts, question, method)
    fit_plan = facts.read.plan if facts.read else _fit_plan(asked, facts, question, budget)
    if method is FitMethod.PASSES:
        tried |= _engine_obstacles(facts, fit_plan)
        method = next(one for one in _OF_ENGINE if tried[one] is None)
    pilot, why = _pilot(method, facts), _REASONS[method]
    if method is FitMethod.TRACKED and (asked.absorb or asked.non_crossing):
        why = "No summary can prove this fit, so it reads all rows every time."
    if method in _OF_ENGINE[1:] and facts.rows is None:
        why += f" If there are no more than {fit_plan.held:,}, they are fitted in memory."
    if method in _OF_ENGINE and _lacks_levels(facts) and not asked.restrictions:
        why += " If a text column has very many levels, the fit is by levels."
    need = need_of(method, asked, facts)
    workers, memory, least = _memory(facts, pilot, need.total, budget, fit_plan)
    at_once = _fits_at_once(asked, facts, budget, fit_plan)
    turns = max(math.ceil(len(question.tasks) / asked.joined_fits / at_once), 1)
    before = list(FitMethod)[: list(FitMethod).index(method)]
    return RegressionPlan(
        method=method,
        why=why,
        passed_over={one: reason for one in before if (reason := tried[one])},
        steps=dict(_steps(asked, facts, method, pilot, fit_plan, turns)),
        workers=workers,
        memory=round(memory),
        least_memory=math.ceil(least),
        facts=facts,
        pilot=pilot,
        fits_at_once=at_once,
        need=need,
        budget=budget,
        engine=fit_plan,
    )


def question_of(asked: FitOptions, features: Sequence[str], p: float) -> Question:
    """Say what the engine's first read must keep for a fit."""
    is_quadratic = Loss(p).is_quadratic
    by_levels = not (is_quadratic or asked.restrictions or asked.standard_errors)
    return Question(
        features=features,
        targets=asked.targets,
        losses=[] if is_quadratic or asked.absorb else asked.losses(p),
        intercept=bool(asked.intercept),
        tolerance=asked.tol,
        non_crossing=bool(asked.non_crossing),
        wants_errors=asked.standard_errors,
        factor_width=0 if asked.absorb else WIDEST if by_levels else None,
    )


def levels_obstacle(asked: FitOptions, loss: Loss, shape: Shape) -> str | None:
    """Say why some rows are not best fitted by levels, or return None if they are."""
    width = shape.width
    if loss.is_quadratic or asked.restrictions:
        return "It takes no penalty or constraint."
    if not shape.is_coded or width < _LEVELS_WIDTH or width <= _PER_COLUMN * shape.columns:
        return "The text has too few levels to gain by it."
    if shape.rows > _ROWS_PER_PAIR * width**2:
        return "There are so many rows for each level that passes are quicker."
    return None


def need_of(method: FitMethod, asked: FitOptions, facts: Facts) -> Need:
    """Return the memory of a method's solver, beside its rows. It does not depend on the limit."""
    shape = _shape(asked, facts)
    width, joined, pilot = shape.width + len(asked.targets), asked.joined_fits, _pilot_rows(shape)
    if method in _OF_ENGINE:
        band = min(FitPlan.least_sample(width), shape.rows)
        need = Need.of_passes(pilot, width, shape.cells, band, joined)
        # The pass for standard errors keeps a band of every fit at once.
        fits = len(asked.targets) * len(asked.quantiles or [None]) * asked.standard_errors
        rows = fits * min(ERRORS_BAND * width, shape.rows)
        return replace(need, shared=need.shared + 2 * 8 * rows * (shape.cells + 2))
    if method in _APPROXIMATE and not facts.has_text and not Loss(facts.p).is_quadratic:
        return Need.of_rows(facts.root.rows if facts.root else pilot, width, shape.cells, joined)
    if method in (FitMethod.MOMENTS, *_APPROXIMATE):
        return Need.of_moments(shape.width)
    return Need(width, 0.0)


def _obstacles(
    asked: FitOptions, facts: Facts, loss: Loss
) -> Iterator[tuple[FitMethod, str | None]]:
    """Yield why each method cannot serve, or None if it can. One that was not asked has ""."""
    has_all_rows = bool(facts.read or (facts.root and facts.root.is_whole))
    whole = "The coreset has every row."
    is_sampled = asked.solver == "two-stage"
    if asked.track and not facts.is_store and FitMethod.TRACKED not in facts.ruled_out:
        raise InputError(
            "track keeps a fit in a store, so it needs one. Make it with `streamcore build`."
        )
    own = {
        FitMethod.TRACKED: None if asked.track else "",
        FitMethod.GROUPS: None if asked.by else "",
        FitMethod.FIXED_EFFECTS: None if asked.absorb else "",
        FitMethod.TWO_STAGE: (
            "" if not is_sampled else whole if has_all_rows and not loss.is_quadratic else None
        ),
        FitMethod.MOMENTS: None if loss.is_quadratic else "They give only least squares.",
        FitMethod.CORESET: "The fit is exact." if asked.exact else whole if has_all_rows else None,
        FitMethod.BY_LEVELS: _obstacle_to_levels(asked, facts, loss),
    }
    return ((method, facts.ruled_out.get(method, why)) for method, why in own.items())


def _obstacle_to_levels(asked: FitOptions, facts: Facts, loss: Loss) -> str | None:
    if not facts.has_text:
        return "No feature is text."
    if not facts.shape:
        return "Only the first read shows the levels."
    if (read := facts.read) and not read.is_held and read.has_summaries:
        return "The first read has kept the rows that are near the fit."
    if read and not read.is_held and asked.max_passes <= 1:
        return "It needs a second read."
    return levels_obstacle(asked, loss, facts.shape)


def _engine_obstacles(facts: Facts, plan: FitPlan) -> dict[FitMethod, str | None]:
    found: dict[FitMethod, str | None] = dict.fromkeys(_OF_ENGINE)
    is_whole = bool(facts.root and facts.root.is_whole)
    if not (
        facts.read.is_held if facts.read else is_whole or plan.method is engine.Method.IN_MEMORY
    ):
        found[FitMethod.IN_MEMORY] = (
            "Only a read shows how many rows there are."
            if plan.rows is None
            else f"Only {plan.held:,} rows can be held."
        )
    if plan.method is not engine.Method.ONE_READ:
        where = "in memory" if plan.storage is Storage.MEMORY else f"in {plan.storage}"
        found[FitMethod.ONE_READ] = f"The rows are {where}, so several cheap passes are quicker."
    elif not plan.question.has_radius:
        found[FitMethod.ONE_READ] = "It proves only p = 1, and quantiles that may cross."
    elif facts.shape and facts.shape.width >= WIDEST:
        found[FitMethod.ONE_READ] = f"From {WIDEST} coefficients on, it would keep most rows."
    return found


def _lacks_levels(facts: Facts) -> bool:
    return facts.has_text and not facts.shape


def _pilot(method: FitMethod, facts: Facts) -> Pilot:
    if method in (FitMethod.TRACKED, FitMethod.GROUPS):
        return Pilot.OWN
    if facts.read:
        return Pilot.READ
    if not facts.root:
        return Pilot.NEW_CORESET if method in _APPROXIMATE else Pilot.FIRST_READ
    if facts.root.is_whole and method in (FitMethod.BY_LEVELS, FitMethod.IN_MEMORY):
        return Pilot.WHOLE_ROOT
    return Pilot.FIRST_READ if method in _OF_ENGINE[:2] else Pilot.ROOT


def _budget(asked: FitOptions, facts: Facts, question: Question, method: FitMethod) -> Budget:
    """Rows get no room if a coreset stands for them, or if the method keeps them in its own way."""
    row_bytes = COPIES * 8 * (len(question.columns) + VECTORS)
    needs_no_rows = method is FitMethod.MOMENTS and facts.root and not asked.standard_errors
    holds_rows = not (needs_no_rows or method in (FitMethod.FIXED_EFFECTS, *_APPROXIMATE))
    is_closed_form = Loss(facts.p).is_quadratic and not (
        asked.restrictions or asked.standard_errors
    )
    may_grow = asked.cluster or asked.by or asked.absorb or facts.learning.most
    return share_out(
        facts.limit,
        facts.source,
        # What a second thread frees is of no use to the read of the levels that follows.
        1 if asked.absorb and facts.limit else facts.workers,
        kept=facts.root.nbytes if facts.root else 0,
        has_kernels=not (is_closed_form or asked.absorb),
        solver=need_of(method, asked, facts).total,
        most_rows=COPIES * engine.HELD_BYTES * holds_rows,
        table=row_bytes * (facts.rows or math.inf),
        has_levels=bool(_lacks_levels(facts) or may_grow or method is FitMethod.BY_LEVELS),
    )


def _fit_plan(asked: FitOptions, facts: Facts, question: Question, budget: Budget) -> FitPlan:
    if facts.root and facts.root.is_whole:
        return engine.plan_fit(question, Storage.MEMORY, 0, math.inf, asked.max_passes)
    storage = facts.source.storage if facts.source else Storage.DEAR
    passes = asked.max_passes - facts.learning.usual
    plan = engine.plan_fit(question, storage, facts.rows, budget.rows / COPIES, passes)
    if not facts.limit:
        return plan
    # One program of all rows must fit where the bands would have been. Text may become dummies.
    cells = facts.shape.cells if facts.shape else len(question.columns) * (1 + 4 * facts.has_text)
    most = Need.rows_within(budget.solving, cells, asked.joined_fits)
    return replace(plan, direct=min(plan.direct, max(most, _PILOT_ROWS)))


def _fits_at_once(asked: FitOptions, facts: Facts, budget: Budget, plan: FitPlan) -> int:
    """Return how many fits share their passes. Quantiles that must not cross are one fit."""
    shape = _shape(asked, facts)
    tasks = plan.tasks_at_once(shape.width + 1)
    if budget.limit:
        rows = _TASK_PILOTS * _pilot_rows(shape) + 2 * plan.least_sample(shape.width + 1)
        tasks = min(tasks, max(int(budget.rows / (8 * rows * (shape.cells + VECTORS))), 4))
    return max(tasks // asked.joined_fits, 1)


def _shape(asked: FitOptions, facts: Facts) -> Shape:
    """Return the shape of the rows. Until it is known, each column counts as one."""
    count = len(facts.features)
    return facts.shape or Shape(
        rows=facts.rows or 10**10, width=count, columns=count, cells=count + len(asked.targets)
    )


def _pilot_rows(shape: Shape) -> int:
    return min(shape.rows, max(default_size(shape.width + 1, shape.cells), _PILOT_ROWS))


def _steps(
    asked: FitOptions, facts: Facts, method: FitMethod, pilot: Pilot, plan: FitPlan, turns: int
) -> Iterator[tuple[str, Reads]]:
    """Yield the reads that each part of a fit has yet to make, if its fits take `turns`."""
    once, loss = Reads(1, 1), Loss(facts.p)
    first = int(pilot in (Pilot.NEW_CORESET, Pilot.FIRST_READ) or method is FitMethod.GROUPS)
    left = max(asked.max_passes - first - facts.learning.most, 0)
    if facts.read:
        is_held = facts.read.is_held
    else:
        is_held = pilot is Pilot.WHOLE_ROOT or (
            first == 1 and plan.method is engine.Method.IN_MEMORY
        )
    if method is FitMethod.TRACKED:
        keeps_no_band = asked.absorb or asked.non_crossing
        needs_pass = not (loss.is_piecewise_linear or loss.is_quadratic) or asked.cluster
        needs_pass = needs_pass or asked.bootstrap or (asked.standard_errors and loss.is_quadratic)
        most = facts.learning.most + asked.max_passes + 1 + asked.standard_errors
        yield "of rows that it has seen", Reads(int(bool(keeps_no_band or needs_pass)), most)
        return
    if facts.learning.most:
        yield "to learn the formula", facts.learning
    if first:
        yield "to build a coreset" if pilot is Pilot.NEW_CORESET else "to see all rows", once
    if method is FitMethod.GROUPS:
        return
    if method is FitMethod.FIXED_EFFECTS:
        # Columns that seem to be dependent are checked on every row.
        yield "to sort by level", Reads(1, 1 + bool(left > 1))
        return
    if method in _APPROXIMATE:
        yield from [("to draw the sample", Reads(2, 2))] * (method is FitMethod.TWO_STAGE)
        yield from [("to measure the loss", once)] * asked.measure
        return
    if not is_held and (asked.exact or first):
        usual = int(method in (FitMethod.BY_LEVELS, FitMethod.PASSES))
        if method is FitMethod.PASSES and not plan.question.has_radius:
            usual = _PASSES_WITHOUT_RADIUS
        elif method is FitMethod.PASSES and pilot is Pilot.ROOT:
            usual = _PASSES_FROM_ROOT
        if turns > 1 and method in _OF_ENGINE:
            usual = _PASSES_WITHOUT_RADIUS
        yield "to prove the fit", Reads(turns * min(usual, left), turns * left)
    needs_scores = asked.cluster or (asked.bootstrap and not is_held)
    if asked.standard_errors and (not is_held or (asked.cluster and pilot is Pilot.WHOLE_ROOT)):
        from_band = loss.is_piecewise_linear and method is not FitMethod.BY_LEVELS and turns == 1
        yield "for standard errors", Reads(int(bool(needs_scores or not from_band)), 1)


def _memory(
    facts: Facts, pilot: Pilot, solver: float, budget: Budget, plan: FitPlan
) -> tuple[int, float, float]:
    """Return the workers, the peak and the least limit."""
    source = facts.source
    if source and source.tree and pilot is Pilot.NEW_CORESET:
        least = max(source.smallest_tree, budget.fixed + solver)
        limit = facts.limit and max(facts.limit, math.ceil(source.tree.peak(1)))
        workers = workers_within(limit, facts.workers, source.tree)
        return workers, max(source.tree.peak(workers), least), least
    rows, tasks = facts.rows or math.inf, max(len(plan.question.tasks), 1)
    if plan.method is engine.Method.PASSES and facts.rows:
        room = plan.room(rows, rows, len(plan.question.columns), tasks, True)
        rows = min(rows, max(plan.first_stage, tasks * (room.band + room.sample)))
    # The bands of several tasks can hold the same row.
    rows *= max(tasks / COPIES, 1)
    held = min(budget.rows, COPIES * 8 * rows * (len(plan.question.columns) + VECTORS))
    reading = budget.workers * source.worker_bytes(budget.leaf_rows) if source else 0
    peak = max(budget.fixed + held + reading + solver, budget.least)
    return budget.workers, min(peak, facts.limit or peak), budget.least


def _count(reads: Reads) -> str:
    if reads.usual == reads.most:
        return f"{reads.usual}"
    return f"usually {reads.usual}, at most {reads.most}"
