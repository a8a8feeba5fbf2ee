"""The state of a tracked fit's formula, which must stay as it was when old rows were read."""

import json
from typing import Any

from streamcore.design.formula.formula import Formula
from streamcore.design.formula.learning import moving_transform
from streamcore.fitting.dataset import Dataset
from streamcore.fitting.regression.fit_options import FitOptions
from streamcore.fitting.regression.formulas import formula_for, learn_state, with_formula
from streamcore.fitting.table import Table
from streamcore.sources.leaf import RowsGoneError
from streamcore.tracking.state import State


def tracked_formula(
    dataset: Dataset, asked: FitOptions, state: State, is_outgrown: bool
) -> tuple[Dataset, FitOptions, dict[str, Any]]:
    """Return the dataset and the options of a formula's columns, and the facts for the sidecar.

    The stored state serves unless it `is_outgrown`, or would make the fit differ from a fresh one.
    """
    is_legacy = bool(state.sidecar.body) and state.sidecar.body.get("legacy", True)
    if is_legacy and (dataset.view or asked.formula) and _can_be_read(dataset):
        # Release 0.2.0 gave some filters and formulas another meaning.
        state.start_over()
        is_legacy, is_outgrown = False, True
    facts: dict[str, Any] = {"note": None, "legacy": is_legacy}
    if not asked.formula:
        return dataset, asked, facts
    table, note = Table.of_dataset(dataset), None
    formula, before = formula_for(table, asked), state.sidecar.body.get("formula")
    if call := moving_transform(formula, bool(asked.restrictions or asked.standard_errors)):
        note = f"{call} changes with every new row. To fix it, {formula.transforms[call].advice}"
    kept = Formula.from_json(before) if before else None
    if (
        kept
        and (kept.inputs, kept.others) == (formula.inputs, formula.others)
        and not (note or is_outgrown)
    ):
        formula = kept
    else:
        formula = learn_state(table, formula, asked)
        state.start_over()
    table, asked = with_formula(table, asked, formula)
    facts |= {"note": note, "formula": json.loads(json.dumps(formula.to_json()))}
    return table.as_dataset(dataset), asked, facts


def _can_be_read(dataset: Dataset) -> bool:
    try:
        dataset.passes.open_sources()
    except RowsGoneError:
        return False
    return True
