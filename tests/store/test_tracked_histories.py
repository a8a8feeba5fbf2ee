"""After any history of a store, a tracked fit is within its gap of a fresh exact one."""

import os
import tempfile
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, precondition, rule

import streamcore
from streamcore import Store
from streamcore.engine import plan
from tests.store.processes import SOAK
from tests.tables import highs_loss, with_dummies

WHICH, ROWS = st.integers(0, 100), st.sampled_from([1, 40, 700, 3000, 9000])
CHANGES = st.sampled_from(
    [None] * 6 + ["shift", "times 60", "slope", "level", "rounded", "outlier", "far", "constant"]
)
QUESTIONS = [
    {"quantile": [0.5, 0.95]},
    {"quantile": 0.2, "last": 3},
    {"quantile": 0.5, "lasso": 3.0, "ridge": 1.0},
    {"p": 1, "intercept": False},
    {"p": 1.6},
]


class TrackedHistory(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.top, self.batches, self.made = Path.cwd(), {}, 0
        self.limit = mock.patch.object(plan, "HELD_BYTES", plan.HELD_BYTES)
        self.limit.start()
        os.chdir(tempfile.mkdtemp(dir="."))

    @initialize(
        question=st.sampled_from(QUESTIONS),
        weighted=st.booleans(),
        most=st.sampled_from([10**6, 10**6, 8000, 2500]),
        leaf_rows=st.sampled_from([None, 1000]),
    )
    def create(self, question, weighted, most, leaf_rows):
        self.question, self.weighted = question, weighted
        plan.HELD_BYTES = 8 * most * (4 + plan.VECTORS)
        weights = {"weights": "w"} if weighted else {"exclude": "w"}
        self.store = Store.create("s", size=300, method="uniform", leaf_rows=leaf_rows, **weights)
        self.append(6000, None, True)

    def write(self, name, rows, change):
        self.made += 1
        rng = np.random.default_rng(self.made)
        a, b, noise = rng.standard_t(4, (3, rows))
        shop = rng.choice(["east", "north"] if change == "level" else ["north", "south"], rows)
        a = {"far": a + 50, "constant": 0 * a + self.made}.get(change, a)
        y = a * (2 if change == "slope" else 1) + b + (shop == "north") + noise
        y = {"shift": y + 2, "times 60": 60 * y, "rounded": y.round()}.get(change, y)
        y[0] = 1e7 if change == "outlier" else y[0]
        weights = rng.uniform(0.2, 3, rows) if self.weighted else 1.0
        self.batches[name] = pd.DataFrame({"a": a, "b": b, "shop": shop, "y": y, "w": weights})
        self.batches[name].to_parquet(name)
        return name

    def pick(self, which):
        return list(self.batches)[which % len(self.batches)]

    @rule(rows=ROWS, change=CHANGES, ask=st.booleans())
    def append(self, rows, change, ask):
        self.store.append(self.write(f"{self.made}.parquet", rows, change))
        self.fit(ask)

    @rule(which=WHICH, rows=ROWS, change=CHANGES)
    def replace(self, which, rows, change):
        self.store.append(self.write(self.pick(which), rows, change), replace=True)
        self.fit()

    @precondition(lambda self: len(self.batches) > 1)
    @rule(which=WHICH, collect=st.booleans())
    def drop(self, which, collect):
        self.store.drop(name := self.pick(which))
        del self.batches[name]
        if collect:
            self.store.gc(idle_hours=0)
        assert self.store.check().ok
        self.fit()

    @rule(which=WHICH, is_deleted=st.booleans())
    def damage_the_state(self, which, is_deleted):
        if files := sorted(Path("s").glob("objects/*.packed"), key=lambda path: path.name[17:]):
            path = files[which % len(files)]
            path.unlink() if is_deleted else path.write_bytes(path.read_bytes()[:-1])
        self.fit()
        assert self.store.check(repair=True).ok

    def fit(self, ask=True):
        if not ask:
            return
        with warnings.catch_warnings(action="ignore", category=streamcore.StreamcoreWarning):
            found = streamcore.fit(self.store, "y", track=True, **self.question)
            rows = pd.concat(list(self.batches.values())[-self.question.get("last", 0) :])
            given = {key: value for key, value in self.question.items() if key != "last"}
            with mock.patch.object(plan, "HELD_BYTES", 1e9):
                fresh = streamcore.fit(rows, "y", weights="w", **given)
        for one, other in zip(found, fresh, strict=True):
            residuals, tau = rows.y - one.predict(rows), one.quantile
            losses = residuals * (tau - (residuals < 0)) if tau else np.abs(residuals) ** one.p
            measured, least = float(rows.w @ losses) + one.penalty, other.loss + other.penalty
            assert one.exact or not other.exact
            assert one.rows == len(rows)
            assert abs(one.loss + one.penalty - measured) <= 1e-11 * measured + 1e-9
            assert measured - least <= (one.gap + 1e-13) * measured + 1e-9
        if SOAK and "last" in self.question and len(rows) < 5000:
            design = with_dummies(rows.drop(columns="w"))
            least = highs_loss(design, rows.y.to_numpy(), 0.2, rows.w.to_numpy())
            assert np.isclose(found.loss, least, 1e-7, 1e-6)

    def teardown(self):
        self.limit.stop()
        os.chdir(self.top)


TestTrackedHistories = TrackedHistory.TestCase
TestTrackedHistories.settings = settings(max_examples=300 if SOAK else 8, stateful_step_count=12)
