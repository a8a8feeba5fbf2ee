"""Put a fit's options and its source to the engine, as a question and some facts."""

import math
from collections.abc import Sequence

from streamcore.api.regression.fit_options import FitOptions
from streamcore.design.encoding import Encoding
from streamcore.design.terms import Terms
from streamcore.engine.plan import VECTORS, WIDEST, FitPlan, Storage, plan_fit
from streamcore.engine.question import Question
from streamcore.execution.memory import usable_memory
from streamcore.execution.passes import Passes
from streamcore.filesystem import files
from streamcore.memory import BASE
from streamcore.options import distinct
from streamcore.sources.reader import Reader

# Under a limit on memory, rows are held this many times over while they are split and solved.
_COPIES = 4


def question_of(asked: FitOptions, features: Sequence[str], p: float) -> Question:
    """Say what a read must keep for a fit."""
    by_levels = p != 2 and not (asked.restrictions or asked.standard_errors)
    return Question(
        features=features,
        targets=asked.targets,
        losses=[] if p == 2 or asked.absorb else asked.losses(p),
        intercept=bool(asked.intercept),
        tolerance=asked.tol,
        non_crossing=bool(asked.non_crossing),
        wants_errors=asked.standard_errors,
        factor_width=0 if asked.absorb else WIDEST if by_levels else None,
    )


def plan_of(passes: Passes | None, asked: FitOptions, features: Sequence[str], p: float) -> FitPlan:
    """Plan an exact fit. Rows that are already held need no `passes`."""
    question = question_of(asked, features, p)
    # Fixed effects have their own read, which keeps the rows in its own way.
    room = 0 if asked.absorb else math.inf
    if passes is None:
        return plan_fit(question, Storage.MEMORY, 0, room, asked.max_passes)
    if limit := passes.runtime.memory:
        room = min(room, (limit - passes.estimate(passes.readers).peak(1)) / _COPIES)
    storage = _storage(passes.readers, 8 * len(question.columns) * (passes.rows or 0))
    return plan_fit(question, storage, passes.rows, room, asked.max_passes - passes.count)


def planned_memory(passes: Passes, plan: FitPlan) -> float:
    """Return the bytes that are kept from further workers: half of the room for rows.

    Solves need the other half too, and wait until the workers are idle.
    """
    if not (limit := passes.runtime.memory):
        return BASE
    held = _COPIES * 8 * plan.held * (len(plan.question.columns) + VECTORS)
    return BASE + max(min(held, limit - passes.estimate(passes.readers).peak(1)), 0) / 2


def _storage(readers: Sequence[Reader], size: float) -> Storage:
    """Files of more bytes than the page cache can hold come from the disk in every pass."""
    if not all(reader.typed and reader.rows is not None for reader in readers):
        return Storage.DEAR
    if not (locations := [reader.location for reader in readers if reader.location]):
        return Storage.MEMORY if all(reader.is_steady for reader in readers) else Storage.DEAR
    is_dear = any(map(files.is_remote, locations)) or size > usable_memory()
    return Storage.DEAR if is_dear else Storage.LOCAL


def terms_of(encoding: Encoding, asked: FitOptions) -> Terms:
    """Return the terms of some features, and refuse a reference or a test that they cannot serve.

    One group's rows are let off: the terms of all groups together have been checked.
    """
    references = asked.reference
    if asked.by:
        references = {n: x for n, x in references.items() if encoding.has_level(n, x)}
    if asked.formula and not asked.by:
        asked.formula.check_references(encoding)
    encoding = encoding if asked.formula else encoding.with_references(references)
    terms = Terms(encoding, bool(asked.intercept or asked.absorb), formula=asked.formula)
    distinct("coefficient", terms.names, 0)
    for text in () if asked.by else asked.test:
        from streamcore.models.hypotheses import read_hypothesis

        read_hypothesis(
            text, terms.absorbing({"": []}) if asked.absorb else terms, len(asked.quantiles or ())
        )
    return terms
