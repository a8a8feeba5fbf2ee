"""Any history of a store leaves the rows that a plain list of batches has."""

import os
import shutil
import tempfile
from pathlib import Path

import numpy as np
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule

import streamcore
from streamcore import Store
from tests.store.processes import SOAK
from tests.tables import highs_loss, matrix, parquet

WHICH = st.integers(0, 100)


class History(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.top = Path.cwd()
        os.chdir(tempfile.mkdtemp(dir="."))
        self.store = Store.create("s", size=20, leaf_rows=15)
        self.batches, self.numbered, self.made = {}, [], 0

    def fresh(self, name, rows):
        self.made += 1
        self.batches[name] = matrix(rows, 3, self.made)
        self.numbered.extend(self.batches[name])
        return self.source(name)

    def source(self, name):
        values = self.batches[name]
        return parquet(name, values) if name.endswith("parquet") else values

    def pick(self, which):
        return list(self.batches)[which % len(self.batches)]

    @rule(rows=st.lists(st.integers(5, 50), min_size=1, max_size=9))
    def append_files(self, rows):
        self.store.append(*(self.fresh(f"{self.made}.parquet", count) for count in rows))

    @rule(rows=st.integers(5, 300))
    def append_from_memory(self, rows):
        name = f"memory-{self.made}"
        self.store.append(self.fresh(name, rows), batch=name)

    @precondition(lambda self: self.batches)
    @rule(which=WHICH)
    def repeat(self, which):
        name, before = self.pick(which), self.store.info()
        named = {} if name.endswith("parquet") else {"batch": name}
        after = self.store.append(self.source(name), **named)
        assert after.version == before.version or self.store.log()[-1].action == "move"
        assert (after.appended, after.digest) == ([], before.digest)

    @precondition(lambda self: self.batches)
    @rule(which=WHICH, rows=st.integers(5, 50))
    def replace(self, which, rows):
        name = self.pick(which)
        named = {} if name.endswith("parquet") else {"batch": name}
        self.store.append(self.fresh(name, rows), replace=True, **named)

    @precondition(lambda self: self.batches)
    @rule(which=WHICH, again=st.booleans())
    def drop(self, which, again):
        name = self.pick(which)
        values = self.batches.pop(name)
        self.store.drop(name)
        if again:
            self.batches[name] = values
            self.numbered.extend(values)
            self.store.append(self.source(name), batch=name)

    @rule(keep=st.integers(1, 3))
    def gc(self, keep):
        self.store.gc(keep, idle_hours=0)
        assert self.store.check().ok

    @rule()
    def reopen(self):
        self.store = Store.open("s")

    @rule(how=st.sampled_from(["move", "copy", "copy and spoil"]), deeper=st.booleans())
    def carry_the_folder(self, how, deeper):
        old, new = Path.cwd(), Path(tempfile.mkdtemp(dir=self.top), *["a"] * deeper, "project")
        new.parent.mkdir(exist_ok=True)
        (shutil.move if how == "move" else shutil.copytree)(old, new)
        for path in old.glob("*.parquet") if how == "copy and spoil" else ():
            parquet(path, matrix(9, 3, 0))
        os.chdir(new)
        self.store = Store.open("s")
        if names := [name for name in self.batches if name.endswith("parquet")]:
            rows = np.vstack([self.batches[name] for name in names])
            found = streamcore.fit(self.store, "x2", batches=names, exact=True)
            assert np.isclose(found.loss, 2 * highs_loss(rows[:, :2], rows[:, 2]), 1e-6)

    @invariant()
    def has_the_rows_and_the_least_squares_fit_of_the_list(self):
        found = [(batch.name, batch.rows) for batch in self.store.info().batches]
        assert found == [(name, len(values)) for name, values in self.batches.items()]
        if self.batches:
            rows, core = np.vstack(list(self.batches.values())), self.store.coreset()
            expected = np.linalg.lstsq(np.c_[np.ones(len(rows)), rows[:, :2]], rows[:, 2])[0]
            fit = streamcore.fit(core, "x2", p=2)
            np.testing.assert_allclose(list(fit.coefficients.values()), expected, atol=1e-9)
            np.testing.assert_array_equal(
                core.rows.to_pandas(), np.array(self.numbered)[core.index]
            )
            assert np.isin(core.rows["x0"], rows[:, 0]).all()

    def teardown(self):
        os.chdir(self.top)


TestHistories = History.TestCase
TestHistories.settings = settings(max_examples=300 if SOAK else 7, stateful_step_count=20)
