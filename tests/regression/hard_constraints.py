"""Seeded regressions whose constraints are hard to meet in the units of their columns."""

from dataclasses import replace
from fractions import Fraction

import numpy as np

from streamcore.design.constraints import constraints_on
from streamcore.regression.feasibility import nearest_feasible
from tests.regression.hard_problems import Hard, Judge


class StrictJudge(Judge):
    """In these units HiGHS and SciPy miss constraints by far, so their steps are moved onto them.

    Such a point counts only if the judge finds that it meets them as well as the fit does.
    """

    def after(self, step, prices):
        names, options = self.basis.names, self.hard.options
        held = constraints_on(names, options["bounds"], options["constraints"])
        beta = (self.beta[0] + self.basis.to_beta @ step).astype(float)
        beta = nearest_feasible(
            held, beta, np.array([1, *(self.hard.table[x].std() for x in names[1:])])
        )
        other = replace(self.fits[0], coefficients=dict(zip(names, beta.tolist(), strict=True)))
        there = Judge(self.hard, [other])
        return there.here if (there.floors <= np.maximum(self.floors, 0)).all() else self.here


def constrained_problem(seed):
    """Return a problem whose constraints one point meets exactly, unless its kinds say otherwise.

    They are written in the units of the columns, or in units that take no account of those.
    """
    rng = np.random.default_rng([17, seed])
    hard = Hard(rng, 800 if seed % 4 == 3 else 150)
    hard.plain.append(np.ones(hard.rows))
    hard.change["(intercept)"] = {0: 1}
    widest, count = int(rng.choice([1, 14, 40, 40])), int(rng.integers(2, 6))
    *lengths, unit = 2.0 ** rng.integers(-widest, widest + 1, count + 1)
    for j, length in enumerate(lengths):
        plain, offset = np.round(rng.standard_normal(hard.rows) * 1024) / 1024, 0
        if rng.random() < 0.15:
            offset = int(rng.choice([2_000, 10**6]))
        place = hard.add(f"c{j}", (plain + offset) * length, plain)
        hard.change[f"c{j}"] = {place: Fraction(length), 0: Fraction(length) * offset}
    signal = rng.standard_normal(count + 1) @ hard.plain
    hard.table["y"] = unit * (signal + rng.standard_normal(hard.rows) + rng.choice([0, 0, 1e5]))

    p = float(rng.choice([1, 1, 1, 1.3, 2, 2, 3]))
    hard.options = {"quantile": float(rng.choice([0.1, 0.5]))} if p == 1 else {"p": p}
    for penalty in ("lasso", "ridge"):
        if rng.random() < 0.15:
            hard.options[penalty] = float(rng.choice([0.01, 20]))
    is_natural = rng.random() < 0.4
    hard.kinds.append("natural" if is_natural else "unnatural")
    _add_constraints(hard, unit / np.array([1, *lengths]) if is_natural else np.ones(count + 1))
    return hard


def _add_constraints(hard, units):
    rng, names = hard.rng, list(hard.change)
    point, rows = rng.integers(-8, 9, len(names)) / 4, []
    first = int(rng.random() > 0.25)
    for _ in range(rng.integers(1, 5)):
        row = np.zeros(len(names))
        some = rng.choice(np.arange(first, len(names)), rng.integers(1, 4))
        row[some] = rng.choice([1, -1, 2, -0.5, 3], len(some))
        kind = rng.choice(["new", "redundant", "nearly parallel"], p=[0.7, 0.15, 0.15])
        if rows and kind != "new":
            hard.kinds.append(str(kind))
            earlier = [rows[k][0] for k in rng.integers(len(rows), size=2)]
            small = 2.0 ** -rng.choice([10, 20])
            row = 2 * earlier[0] + earlier[1] if kind == "redundant" else small * row - earlier[0]
        value, room = row @ point, rng.choice([0, 0, 0.5])
        rows.append((row, value - room, None) if rng.random() < 0.65 else (row, value, value))
    if rng.random() < 0.2:
        hard.kinds.append("infeasible")
        shares = rng.integers(1, 3, len(rows))
        row, floor = (shares @ np.array([one[k] for one in rows]) for k in (0, 1))
        rows.append((-row, rng.choice([1, 1e-3, 1e-6]) - floor, None))

    texts = []
    for row, low, high in rows:
        multiples = dict(zip(names, (row / units).tolist(), strict=True))
        multiples = {name: x for name, x in multiples.items() if x} or {names[-1]: 0.0}
        terms = " ".join(f"{x:+}*`{name}`" for name, x in multiples.items())
        texts.append(f"{terms} {'>=' if high is None else '='} {low}")
        hard.relations.append((multiples, low, high))
    hard.options["bounds"] = {}
    for j in rng.choice(np.arange(first, len(names)), rng.integers(3)):
        at, unit = float(point[j] * units[j]), float(units[j])
        sides = [(at, at), (at, None), (None, at), (at - unit, at + unit)]
        hard.options["bounds"][names[j]] = sides[rng.integers(4)]
    hard.options["constraints"] = texts
