"""Answer an exact fit from the state that a store tracks for it, and commit the next state."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

from streamcore.design.formula.derivation import NewLevelError
from streamcore.engine.plan import WIDEST
from streamcore.engine.summary import Summary
from streamcore.errors import warn
from streamcore.fitting.dataset import Dataset
from streamcore.fitting.regression.answering import Answered, Result, answer, carry_out, conclude
from streamcore.fitting.regression.caveats import not_exact
from streamcore.fitting.regression.exact import Optima, find_optima
from streamcore.fitting.regression.fit_dataset import (
    UNTRACKED,
    lost_rows,
    open_fitter,
    plan_input,
    require_regression,
)
from streamcore.fitting.regression.fit_options import FitOptions
from streamcore.fitting.regression.planning import features_of
from streamcore.fitting.tracking.descents import TrackedDescents
from streamcore.fitting.tracking.formula import tracked_formula
from streamcore.fitting.tracking.rows import TrackedRows, answers_of, source_rows, with_pilot
from streamcore.linalg.threads import thread_budget
from streamcore.models.trace import extend_trace
from streamcore.options import several
from streamcore.sources.leaf import RowsGoneError
from streamcore.store.append.transaction import Transaction
from streamcore.store.format import sidecars
from streamcore.store.maintenance.selection import Window
from streamcore.tracking.packing import pack, unpack
from streamcore.tracking.reading import Reduction
from streamcore.tracking.segments import Segment
from streamcore.tracking.state import LostStateError, State, UnwrittenStateError
from streamcore.tree.settings import Plan

if TYPE_CHECKING:
    from streamcore.fitting.regression.absorbing import Start

_ATTEMPTS = 4
# The rows of the pilot sample of least squares.
_PILOT = 2_000


@dataclass(frozen=True)
class Owner:
    """Who tracks a fit: a job, or with no name a user. `say` tells it what had to be read."""

    name: str = ""
    say: Callable[[str], None] = warn


def tracked_question(
    asked: FitOptions, plan: Plan, window: Window, where: str | None
) -> dict[str, Any]:
    """Return, as plain values, all that decides a fit's optimum. Equal ones share their state."""
    bounds = asked.bounds if isinstance(asked.bounds, Mapping) else {}
    formula, where = (
        asked.formula and asked.formula.text,
        None if where == plan.settings.where else where,
    )
    own = {"formula": formula, "where": where, "by": list(asked.by)}
    own["frequencies"] = bool(formula) and asked.has_frequencies
    return {key: value for key, value in own.items() if value} | {
        "targets": list(asked.targets),
        "features": [] if formula else list(features_of(plan, asked)),
        "quantiles": asked.quantiles and list(asked.quantiles),
        "p": asked.p or plan.settings.p,
        "window": window.to_json(),
        "intercept": bool(asked.intercept),
        "absorb": list(asked.absorb),
        "ridge": asked.ridge,
        "lasso": asked.lasso,
        "bounds": sorted(
            f"{name} {list(map(str, several(sides)))}" for name, sides in bounds.items()
        ),
        "constraints": list(asked.constraints),
        "non_crossing": bool(asked.non_crossing),
        "reference": asked.reference if asked.restrictions or formula else {},
    }


def answer_tracked(found: Dataset, asked: FitOptions) -> Result:
    """Fit the batches of a store exactly, reading as few of them as its state allows."""
    stored = found.stored
    assert stored and stored.window
    if not (found.view or asked.formula or asked.by):
        require_regression(found, asked)
    where = found.view.where.text if found.view and found.view.where else None
    question = tracked_question(asked, found.plan, stored.window, where)
    owner = asked.track if isinstance(asked.track, Owner) else Owner()
    name = sidecars.name_for(sidecars.FIT, question)
    stored.window.dates(stored.head, stored.head.batches, remember=True)
    with thread_budget(found.passes.runtime.threads), Transaction(stored.head.backend) as work:
        is_outgrown = False
        for attempt in range(_ATTEMPTS):
            state = State(stored.head, name, stored.batches, work, thorough=attempt > 0)
            try:
                if attempt and (found.view or asked.formula or asked.by):
                    # What was lost may be the one object that stands for every batch.
                    state.start_over()
                dataset, own, facts = tracked_formula(found, asked, state, is_outgrown)
                return _Tracker(TrackedRows(dataset, own, state), owner, question, facts).run()
            except LostStateError:
                continue
            except NewLevelError as error:
                owner.say(f"All rows are read again, since {error.cause}.")
                is_outgrown = True
            except UnwrittenStateError as error:
                warn(f"The fit is not tracked, since its state could not be stored. {error}")
                break
    return carry_out(plan_input(found, asked, UNTRACKED))


@dataclass(eq=False)
class _Tracker:
    """One run of a tracked fit. `facts` go into the next sidecar."""

    rows: TrackedRows
    owner: Owner
    question: dict[str, Any]
    facts: dict[str, Any]

    def run(self) -> Result:
        rows, before = self.rows, self.rows.state.sidecar.body
        if rows.state.lost or rows.state.sidecar.problem:
            self.owner.say(
                "Some of the fit's tracked state was damaged, so its rows are read again."
            )
        if rows.asked.by:
            from streamcore.fitting.tracking.groups import TrackedGroups

            groups = TrackedGroups(rows, self.facts, self.owner.say)
            result: Result = groups.result(), ()
        else:
            result = self._answer().result()
        if rows.read_again and self.rows.p == 1:
            again = list(rows.read_again.values())
            self.owner.say(
                f"The fit has moved beyond what was kept of {len(again):,} of the "
                f"{len(rows.batches):,} batches, so their {source_rows(again):,} rows were read "
                "again."
            )
        if self.facts["note"]:
            self.owner.say(f"This tracked fit reads all rows every time: {self.facts['note']}.")
        model = result[0]
        self.facts |= {
            "question": self.question,
            "owners": sorted({*before.get("owners", ()), self.owner.name}),
            "rows": model.rows,
            "trace": extend_trace(before.get("trace"), model, rows.batches),
        }
        try:
            rows.state.commit([] if rows.asked.by else answers_of(model.fits), self.facts)
        except UnwrittenStateError as error:
            warn(f"The fit is right, but its state could not be stored for the next. {error}")
        return result

    def _answer(self) -> Answered:
        rows, asked = self.rows, self.rows.asked
        width = len(rows.question.labels_among(rows.dataset.summary.labels))
        if self.facts["note"]:
            return self._untracked(self.facts["note"])
        if asked.absorb:
            return self._absorbing()
        has_moments = rows.dataset.has_factor and not rows.dataset.view
        if rows.p == 2 and has_moments and not lost_rows(rows.dataset, asked):
            return self._untracked()
        if asked.non_crossing:
            return self._untracked("every row may hold its quantiles apart")
        if (
            max(width, len(rows.question.features), len(next(iter(rows.state.answers), ())))
            > WIDEST
        ):
            return self._untracked(f"it has over {WIDEST} coefficients")
        if rows.p == 2:
            return self._least_squares()
        return self._descents()

    def _least_squares(self) -> Answered:
        """The moments of each batch's usable rows are all that it needs."""
        rows = self.rows
        rate = _PILOT / source_rows(rows.batches)
        rows.read(rows.new, Reduction(partial(Segment.sampled, rate=rate), rate + 1e-3))
        kept = (one.drawn or one.sampled(1).drawn for one in rows.segments)
        optima = find_optima(with_pilot(rows.fitter(), [Summary([one]) for one in kept if one]))
        if rows.has_coresets:
            unproved = [replace(one, gap=1.0, is_measured=False) for one in optima.solutions]
            optima = replace(optima, solutions=unproved)
        return self._conclude(optima)

    def _descents(self) -> Answered:
        """A smooth loss needs all rows for its proof, so it gains nothing if they fit in memory."""
        rows, tracked = self.rows, TrackedDescents(self.rows)
        if rows.p != 1 and source_rows(rows.batches) <= rows.plan.held:
            return self._untracked()
        if optima := tracked.optima():
            return self._conclude(optima)
        answered = self._untracked()
        if not rows.cause and answered.fits[0].rank:
            tracked.start_over(answered.fitter, answers_of(answered.fits))
        return answered

    def _absorbing(self) -> Answered:
        rows, state = self.rows, self.rows.state
        answered = answer(open_fitter(rows.dataset, rows.asked), starts=self._starts())
        if rows.p != 2:
            levels = answered.fits[0]._terms.absorbed or {}
            values = [one.values[name] for one in answered.effects for name in levels]
            self.facts["objects"] = [state.put(data := pack(dict(levels), values))]
            self.facts["bytes"] = len(data)
        # The effects name levels of these batches, so gc must know when one is dropped.
        state.hold_places(rows.batches)
        return answered

    def _starts(self) -> list["Start"]:
        from streamcore.fitting.regression.absorbing import Start

        state = self.rows.state
        try:
            levels, values = unpack(state.get(state.sidecar.body["objects"][0]))
        except (LookupError, LostStateError):
            return []
        return [Start(own, {n: (levels[n], next(values)) for n in levels}) for own in state.answers]

    def _untracked(self, note: str | None = None) -> Answered:
        """Fit as if nothing were tracked or, if rows have gone, fit the coreset."""
        rows, self.facts["note"] = self.rows, note
        try:
            answered = answer(open_fitter(rows.dataset, rows.asked))
        except RowsGoneError as error:
            if rows.dataset.view:
                raise
            rows.reader.gone.setdefault("", str(error))
            warn(message := not_exact(str(error)))
            features = features_of(rows.dataset.plan, rows.asked)
            asked = replace(
                rows.asked.without_inference(), exact=False, features=features, track=False
            )
            found = answer(open_fitter(rows.dataset, asked))
            fits = [
                replace(one, exact=False, _caveats=(message, *one._caveats)) for one in found.fits
            ]
            rows.state.forget_new()
            return replace(found, fits=fits)
        rows.state.batches.clear()
        return answered

    def _conclude(self, optima: Optima) -> Answered:
        """Refinement and some standard errors read all rows, and do without if those have gone."""
        dataset, asked = optima.fitter.dataset, self.rows.asked
        before = dataset.passes.count
        with optima.fitter.plan.budget.allowance().in_force():
            try:
                answered = conclude(optima, "" if dataset.held else self.rows.cause)
            except RowsGoneError as error:
                return conclude(optima, str(error))
        of_errors = bool(
            asked.cluster or asked.bootstrap or (asked.standard_errors and self.rows.p != 1)
        )
        if dataset.passes.count - before > of_errors:
            self.facts["note"] = "its columns nearly cancel, so it is refined. Centre them"
        return answered
