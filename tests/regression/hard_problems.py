"""Seeded regressions with hard features, and a score of any answer in extended precision.

Each table's columns are an exact linear map of well-conditioned ones. An answer is mapped to those
in rational arithmetic, scored there in long double, and then improved by HiGHS or SciPy.
"""

from dataclasses import dataclass, field
from fractions import Fraction
from itertools import pairwise
from math import comb

import numpy as np
from scipy import linalg, optimize, sparse

import streamcore
from streamcore.engine.plan import Method, forcing

COLUMNS = ["normal", "heavy", "counts", "scaled", "years", "times", "sum", "rare", "groups"]
NOISES = ["normal", "cauchy", "ties", "zeros", "gross", "tiny", "uneven", "skewed"]
PLANS = ["at once", "held", "passes", "one read", "stream", "store"]
QUANTILES = [0.001, 0.01, 0.1, 0.25, 0.45, 0.5, 0.55, 0.9, 0.99]
LONG = np.longdouble


@dataclass
class Hard:
    """A column of `table` is `change[name]`, a map from the places of `plain` to whole numbers."""

    rng: np.random.Generator
    rows: int
    table: dict = field(default_factory=dict)
    plain: list = field(default_factory=list)
    change: dict = field(default_factory=dict)
    #: The coefficients that equal one plain coefficient, and so can have simple bounds.
    simple: dict = field(default_factory=dict)
    options: dict = field(default_factory=dict)
    kinds: list = field(default_factory=list)
    targets: list = field(default_factory=lambda: ["y"])
    #: The general constraints, each as the multiples of some coefficients and two limits.
    relations: list = field(default_factory=list)
    #: The places of the plain columns that are the rounded sums of the two before.
    sums: list = field(default_factory=list)

    @property
    def is_near_rounding(self):
        """Whether its columns cancel, or its noise is tiny, so that floats may be too far apart."""
        return not {"years", "times", "tiny", "second tiny"}.isdisjoint(self.kinds)

    def add(self, name, values, plain=None, change=None):
        self.plain.append(np.asarray(values if plain is None else plain, float))
        self.table[name], place = np.asarray(values, float), len(self.plain) - 1
        self.change[name] = {place: 1} | (change or {})
        self.simple[name] = place
        return place

    def add_columns(self, kind, j):
        rng, n = self.rng, self.rows
        if kind in ("normal", "heavy", "counts"):
            draws = rng.standard_normal(n), rng.standard_t(1.5, n), rng.poisson(2, n)
            self.add(f"c{j}", draws[COLUMNS.index(kind)])
        elif kind == "scaled":
            values, power = rng.standard_normal(n), Fraction(2) ** int(rng.integers(-40, 40))
            place = self.add(f"c{j}", values * float(power), values)
            self.change[f"c{j}"] = {place: power}
        elif kind == "years":
            span, places = int(rng.choice([3, 5, 15])), [0]
            offsets = rng.integers(-span, span + 1, n)
            for k in range(1, int(rng.integers(2, 5)) + 1):
                lower = {places[i]: comb(k, i) * 2010 ** (k - i) for i in range(k)}
                self.simple.pop(f"c{j}_{k - 1}", None)
                places.append(self.add(f"c{j}_{k}", (offsets + 2010) ** k, offsets**k, lower))
        elif kind == "times":
            epoch, start = 1_700_000_000_000, rng.integers(0, int(rng.choice([1e5, 1e8, 1e10])), n)
            length = np.round(rng.exponential(rng.choice([5, 1e4]), n))
            first = self.add(f"c{j}_start", start + epoch, start, {0: epoch})
            self.add(f"c{j}_end", start + length + epoch, length, {0: epoch, first: 1})
            del self.simple[f"c{j}_start"]
        elif kind == "sum":
            a, b = rng.standard_normal((2, n)) * rng.choice([1, 100], (2, 1))
            if "tiny" in self.kinds:
                # Beside such noise, the rounding of the sum would be a column of its own.
                a, b = np.round(np.array([a, b]) * 2**20) / 2**20
            for name, values in zip("abc", (a, b, a + b), strict=True):
                place = self.add(f"c{j}_{name}", values)
            self.sums.append(place)
        elif kind == "multiple":
            flag = np.isin(np.arange(n), rng.choice(n, max(n // rng.choice([50, 500]), 1)))
            self.add(f"c{j}_flag", flag)
            self.add(f"c{j}_fee", rng.choice([9.99, 0.1, 1234.5]) * flag)
        elif kind == "rare":
            self.add(f"c{j}", np.isin(np.arange(n), rng.choice(n, rng.integers(1, 6))))
        else:
            codes = np.minimum(rng.geometric(rng.choice([0.15, 0.5]), n), min(n // 8, 25))
            self.table[f"c{j}"] = np.array([f"g{code:02}" for code in codes], object)
            for code in np.unique(codes)[1:]:
                self.plain.append((codes == code).astype(float))
                self.change[f"c{j}=g{code:02}"] = {len(self.plain) - 1: 1}

    def add_target(self, kind, name="y"):
        rng, n, design = self.rng, self.rows, np.array(self.plain[1:])
        signal = rng.standard_normal(len(design)) / np.maximum(design.std(axis=1), 0.1) @ design
        noise = rng.standard_normal(n)
        target = {
            "normal": signal + noise,
            "cauchy": signal + rng.standard_cauchy(n),
            "ties": np.round(signal / 3 + noise),
            "zeros": np.maximum(signal / 3 + noise - rng.choice([0, 2]), 0),
            "gross": signal + noise,
            "tiny": signal + noise * rng.choice([1e-3, 1e-5, 1e-7]),
            "uneven": signal + noise * np.exp(np.clip(design[0] / design[0].std(), -3, 3)),
            "skewed": np.exp(np.clip(signal / 3, -5, 5) + 2 * noise),
        }[kind]
        if kind == "gross":
            target[rng.choice(n, 3)] = rng.choice([1e6, -1e9, 1e12])
        self.table[name] = target + (0 if kind == "tiny" else rng.choice([0, 0, 0, 1e3, 1e6]))

    def add_options(self):
        rng, options = self.rng, self.options
        if rng.random() < 0.65:
            options["quantile"] = float(rng.choice([0.001, 0.01, 0.1, 0.5, 0.5, 0.9, 0.99]))
        else:
            options["p"] = float(rng.choice([1, 1.1, 1.5, 2, 2, 3, 8, 20]))
        if rng.random() < 0.25:
            options["weights"] = "w"
            self.table["w"] = np.exp(rng.standard_normal(self.rows) * rng.choice([1, 3]))
        if rng.random() < 0.2 and self.simple:
            sides = [(0, None), (None, 0), (-0.1, 0.1), (0.5, None)]
            names = rng.choice(list(self.simple), 2)
            options["bounds"] = {str(name): sides[rng.integers(4)] for name in names}
        if rng.random() < 0.15:
            options[str(rng.choice(["lasso", "ridge"]))] = float(rng.choice([0.01, 20]))

    def combine_rows(self):
        """Add a multiple of a rare flag, a second target, ties and huge weights, each by chance."""
        rng, n, table = self.rng, self.rows, self.table
        if rng.random() < 0.1:
            self.add_columns("multiple", "m")
            table["y"] = table["y"] + table["cm_flag"]
            self.kinds.append("multiple")
        if rng.random() < 0.12:
            self.kinds.append(f"second {(kind := str(rng.choice(NOISES)))}")
            self.add_target(kind, "y2")
            self.targets.append("y2")
        if rng.random() < 0.1:
            is_tied = rng.random(n) < rng.choice([0.55, 0.7, 0.95])
            table["y"] = np.where(is_tied, np.round(np.median(table["y"])), table["y"])
            self.kinds.append("mostly tied")
        if rng.random() < 0.1:
            self.options["weights"] = "w"
            weights = table.setdefault("w", np.ones(n))
            weights[rng.choice(n, rng.integers(1, 6))] *= rng.choice([1e3, 1e6])
            self.kinds.append("huge weights")

    def combine_options(self):
        rng, options = self.rng, self.options
        if "quantile" in options and rng.random() < 0.35:
            more = rng.choice(QUANTILES, rng.integers(1, 4)).tolist()
            options["quantile"] = list(dict.fromkeys([options["quantile"], *more]))
            if len(options["quantile"]) > 1 and rng.random() < 0.35:
                options["non_crossing"] = True
        if rng.random() < 0.12:
            options["intercept"] = False
        if rng.random() < 0.06:
            options["lasso"], options["ridge"] = rng.choice([0.01, 20], 2).tolist()
        if rng.random() < 0.15:
            self.add_constraints()
        restrictions = {"bounds", "constraints", "lasso", "ridge", "non_crossing"}
        if rng.random() < 0.2 and restrictions.isdisjoint(options):
            options["standard_errors"] = True

    def add_constraints(self):
        """Add relations that one point within the bounds meets exactly."""
        rng, names, texts = self.rng, list(self.change)[1:], []
        point = dict(zip(names, rng.integers(-4, 5, len(names)) / 4, strict=True))
        for name, (low, _) in self.options.get("bounds", {}).items():
            point[name] = max(low or 0, 0)
        for _ in range(rng.integers(1, 4)):
            some = rng.choice(names, min(rng.integers(1, 4), len(names)), replace=False)
            row = {str(name): float(rng.choice([1, 1, -1, 2, -0.5])) for name in some}
            value = float(sum(multiple * point[name] for name, multiple in row.items()))
            relation = str(rng.choice(["<=", ">=", "="]))
            terms = " ".join(f"{multiple:+}*`{name}`" for name, multiple in row.items())
            texts.append(f"{terms} {relation} {value}")
            low, high = None if relation == "<=" else value, None if relation == ">=" else value
            self.relations.append((row, low, high))
        self.options["constraints"] = texts


def plain_problem(seed):
    """Return a hard table with one target, one loss and few options."""
    rng = np.random.default_rng([15, seed])
    hard = Hard(rng, int(rng.choice([60, 400, 2000, 6000, 20_000], p=[0.1, 0.2, 0.3, 0.2, 0.2])))
    hard.plain.append(np.ones(hard.rows))
    hard.change["(intercept)"] = {0: 1}
    hard.kinds = [*map(str, rng.choice(COLUMNS, rng.integers(1, 4))), str(rng.choice(NOISES))]
    for j, kind in enumerate(hard.kinds[:-1]):
        hard.add_columns(kind, j)
    hard.add_target(hard.kinds[-1])
    hard.add_options()
    if rng.random() < 0.3:
        order = np.argsort(hard.table[str(rng.choice(list(hard.table)))], kind="stable")
        hard.table = {name: values[order] for name, values in hard.table.items()}
        hard.plain = [values[order] for values in hard.plain]
        hard.kinds.append("sorted")
    return hard


def hard_problem(seed):
    """Return a plain problem with a random combination of further options."""
    hard = plain_problem(seed)
    hard.rng = np.random.default_rng([16, seed])
    hard.combine_rows()
    hard.combine_options()
    return hard


def plan_of(seed):
    return PLANS[seed % len(PLANS)]


def fit_by(plan, hard, folder):
    """Fit by one of the `PLANS`. A store is made in an empty `folder`."""
    data, options = hard.table, {"workers": 1, "exact": True, **hard.options}
    leaf_rows = max(hard.rows // 16, 50)
    held = max(hard.rows // (4 if hard.rows < 6000 else 8), 10 * len(data))
    forced = {
        "at once": forcing(Method.IN_MEMORY, direct=hard.rows),
        "held": forcing(Method.IN_MEMORY, direct=0),
        "one read": forcing(Method.ONE_READ, held=held, direct=0),
        "stream": forcing(held=held, direct=0),
    }.get(plan) or forcing(Method.PASSES, held=held, direct=0)
    if plan == "store":
        settings = {"weights": options.pop("weights", None), "leaf_rows": 4 * leaf_rows}
        size = max(min(held, 1000), 8 * len(hard.change))
        data = streamcore.Store.create(
            folder, options.get("p", 1), size, keep_rows=True, **settings
        )
        data.append(hard.table, workers=1)
    else:
        options["leaf_rows"] = leaf_rows
    if plan == "stream":
        data = (
            {name: values[first : first + 777] for name, values in hard.table.items()}
            for first in range(0, hard.rows, 777)
        )
    with forced:
        return streamcore.fit(data, hard.targets, **options).fits


def faults_of(hard, fits, judge=None):
    """Return what the judge finds untrue in some fits."""
    together = [[one] for one in fits]
    if hard.options.get("non_crossing"):
        together = [[one for one in fits if one.target == name] for name in hard.targets]
    return [fault for own in together for fault in (judge or Judge)(hard, own).faults()]


def as_long(value):
    return LONG(high := float(value)) + LONG(float(value - Fraction(high)))


def as_longs(matrix):
    return np.array([[as_long(x) if x else LONG(0) for x in row] for row in matrix])


class Basis:
    """Well-conditioned columns, `design`, that span those of a fit.

    A step in them changes the coefficients, which are called `names`, by ``to_beta @ step``.
    """

    def __init__(self, hard):
        self.plain, self.change = np.array(hard.plain).T, dict(hard.change)
        names, size = list(hard.change), len(hard.change)
        inverse = np.full((size, size), Fraction(0))
        for j, name in enumerate(names):
            inverse[j, j] = Fraction(1)
            for place, multiple in hard.change[name].items():
                inverse[:, j] -= multiple * inverse[:, place] if place != j else 0
            inverse[:, j] /= hard.change[name][j]
        self.design, self.first_slope = self.plain.astype(LONG), 1
        for place in hard.sums:
            # A fit is exact for the other columns, so no step may gain from a sum's rounding.
            self.design[:, place] = self.design[:, place - 2] + self.design[:, place - 1]
        text = next((name for name, values in hard.table.items() if values.dtype == object), None)
        if not hard.options.get("intercept", True):
            self.first_slope = 0
            if text:
                # The first text column keeps its reference level, in the place of the intercept.
                levels = [j for j, name in enumerate(names) if name.startswith(f"{text}=")]
                names[0] = f"{text}={min(hard.table[text])}"
                self.change[names[0]] = {0: 1} | dict.fromkeys(levels, -1)
                inverse[levels] += inverse[0]
            else:
                # One plain column follows the others, so that the intercept stays zero.
                pivot = np.argmax(np.abs(inverse[0].astype(float)) / self.sizes(self.plain))
                follows = inverse[0] / inverse[0, pivot]
                inverse = np.delete(inverse - np.outer(inverse[:, pivot], follows), pivot, 1)[1:]
                self.design -= np.outer(self.design[:, pivot], as_longs([follows])[0])
                self.design, names = np.delete(self.design, pivot, 1), names[1:]
        self.names, self.to_beta = names, as_longs(inverse)

    @staticmethod
    def sizes(columns):
        return np.abs(columns).mean(axis=0).astype(float) + 1e-3

    def residuals(self, target, coefficients):
        """Return the residuals of some coefficients, and the rounding of a typical one."""
        theta = [Fraction(0)] * self.plain.shape[1]
        for name in self.names:
            for place, multiple in self.change[name].items():
                theta[place] += multiple * Fraction(coefficients[name])
        theta = as_longs([theta])[0]
        rounding = np.finfo(LONG).eps * np.abs(theta) @ np.abs(self.plain).mean(axis=0)
        return (target - theta[0]) - self.plain[:, 1:].astype(LONG) @ theta[1:], float(rounding)


class Judge:
    """The objective of one fit, or of k quantiles that must not cross, and of steps from them.

    A step is (k, d), in the columns of a `Basis`. It must meet ``rows @ step.ravel() >= floors``.
    """

    def __init__(self, hard, fits):
        self.hard, self.basis = hard, (basis := Basis(hard))
        self.fits = fits = sorted(fits, key=lambda one: one.quantile or 0)
        self.design, self.p = basis.design.astype(float), fits[0].p
        self.weights = hard.table.get("w", np.ones(hard.rows))
        self.lasso, self.ridge = hard.options.get("lasso", 0), hard.options.get("ridge", 0)
        self.beta = np.array([[one.coefficients[name] for name in basis.names] for one in fits])
        found = [basis.residuals(hard.table[one.target], one.coefficients) for one in fits]
        self.residuals, self.rounding = np.array([r for r, _ in found]), max(e for _, e in found)
        self.above = np.array([[one.quantile or 1] for one in fits])
        self.below = np.array([[1 - (one.quantile or 0)] for one in fits])
        self.to_slopes = basis.to_beta[basis.first_slope :]
        self.slopes, self.still = self.beta[:, basis.first_slope :], np.zeros(self.beta.shape)
        self.here = sum(self.parts(self.still)).sum()
        self.set_constraints()

    def set_constraints(self):
        """Also find the `slack` by which rounding lets a fit miss each. A bound has none."""
        hard, basis, picks = self.hard, self.basis, np.eye(len(self.fits))
        bounds = [({name: 1}, *sides) for name, sides in hard.options.get("bounds", {}).items()]
        rows, floors, slack = [np.empty((0, self.beta.size), LONG)], [], []
        for multiples, *sides in bounds + hard.relations:
            row = np.array([multiples.get(name, 0) for name in basis.names], LONG)
            rounding = 0 if list(multiples.values()) == [1] else 1e-15
            for side, sign in zip(sides, (1, -1), strict=True):
                if side is not None:
                    rows.append(np.kron(picks, sign * row @ basis.to_beta))
                    floors.extend(sign * (side - self.beta @ row))
                    slack.extend(rounding * np.abs(self.beta) @ np.abs(row))
        self.general = len(floors)
        terms = np.abs(self.beta).max(axis=0) @ [
            sum(abs(float(m)) * np.abs(hard.plain[j]) for j, m in basis.change[name].items())
            for name in basis.names
        ]
        for low, high in pairwise(range(len(picks))):
            rows.append(np.kron(picks[high] - picks[low], basis.design))
            floors.extend(self.residuals[high] - self.residuals[low])
            typical = np.average(np.abs(self.residuals[low]), weights=self.weights)
            slack.extend(1e-9 * typical + 1e-14 * (terms + terms.mean()))
        self.rows, self.floors, self.slack = np.vstack(rows), np.array(floors, LONG), slack

    def parts(self, step):
        """Return the (k,) losses and penalties."""
        step = step.astype(LONG)
        residuals = self.residuals - step @ self.basis.design.T
        sides = np.where(residuals > 0, self.above, self.below)
        slopes = self.slopes + step @ self.to_slopes.T
        penalty = self.lasso * np.abs(slopes).sum(axis=1) + self.ridge * (slopes**2).sum(axis=1)
        return (sides * np.abs(residuals) ** self.p) @ self.weights, penalty

    @property
    def own_error(self):
        """The share of the objective that this judge's own rounding may be."""
        total = float(self.here) / self.weights.sum()
        return 1e-15 + self.p * self.rounding / (total ** (1 / self.p) + 1e-300)

    def faults(self):
        """Return the claims of the fits that do not hold."""
        faults, gap = [], max(one.gap for one in self.fits)
        for one, loss, penalty in zip(self.fits, *self.parts(self.still), strict=True):
            allowed = (1e-9 + self.own_error) * (loss + penalty)
            if one.exact and one.gap and abs(one.loss - loss) > allowed:
                faults.append(f"a loss of {loss:.12g} is reported as {one.loss:.12g}")
        is_missed = self.floors > self.slack
        if is_missed[: self.general].any():
            faults.append(f"a constraint is missed by {self.floors[is_missed].max():.3g}")
        elif is_missed.any() and all(one.exact for one in self.fits):
            faults.append(f"quantiles cross by {self.floors[is_missed].max():.3g}")
        if gap < 1 and not self.is_perfect and (excess := self.excess()) > gap + self.own_error:
            faults.append(f"{excess:.3g} can be gained, with a gap of {gap:.3g}")
        return faults

    @property
    def is_perfect(self):
        """Whether every residual is within the rounding of its target, and no penalty is paid."""
        target = np.abs(self.hard.table[self.fits[0].target])
        is_small = np.abs(self.residuals) <= 1e-15 * (target + np.median(target))
        return bool(is_small.all() and not self.parts(self.still)[1].any())

    def excess(self):
        """Return the share of the objective that an independent solver can still gain."""
        if not self.here:
            return 0.0
        found = [self.highs()] if self.p == 1 else []
        if (self.p > 1 or self.ridge) and len(self.fits) == 1:
            found.append(self.quasi_newton())
        tries = (
            self.after(np.clip(length * step, *self.box()).astype(LONG), prices)
            for step, prices in filter(None, found)
            for length in (1, 0.5, 0.1, 1e-2, 1e-4, 1e-6)
        )
        return float(1 - min(tries, default=self.here) / self.here)

    def after(self, step, prices):
        """Return the objective after a step. A missed constraint costs twice its multiplier.

        A solver that misses one by more than rounding has overlooked it, and has no multiplier.
        """
        missed = np.maximum(self.floors - self.rows @ step, 0)
        allowed = self.slack + 1e-9 * np.abs(self.rows) @ np.abs(step)
        if (missed > allowed)[: self.general].any():
            return self.here
        return sum(self.parts(step.reshape(self.still.shape))).sum() + 2 * np.abs(prices) @ missed

    def box(self):
        """Return the limits of a step that the constraints on single entries set."""
        low, high = np.full((2, self.beta.size), [[-np.inf], [np.inf]])
        for row, floor in zip(self.rows[: self.general], self.floors, strict=False):
            if len(places := np.flatnonzero(row)) == 1:
                j, limit = places[0], min(floor, 0) / row[places[0]]
                low[j], high[j] = (
                    (max(low[j], limit), high[j]) if row[j] > 0 else (low[j], min(high[j], limit))
                )
        return low, high

    def highs(self):
        """Solve the dual program, in which the step is the multiplier of the equalities.

        A ridge is replaced by its tangent, within a box, which gives a direction of descent.
        """
        sizes, count = np.abs(self.residuals).astype(float), len(self.fits)
        large = sizes[sizes > 1e-9 * np.quantile(sizes, 0.99)]
        unit, scales = np.median(large) if len(large) else 1, Basis.sizes(self.design)
        to_slopes = self.to_slopes.astype(float) / scales
        blocks = [sparse.block_diag([sparse.csr_array(self.design / scales)] * count)]
        costs = [np.clip(self.residuals.astype(float).ravel() / unit, -1e5, 1e5)]
        sides = (-self.below * self.weights).ravel(), (self.above * self.weights).ravel()
        limits = [np.column_stack(sides)]
        if self.lasso:
            norms = np.linalg.norm(to_slopes, axis=1)
            blocks.append(linalg.block_diag(*[to_slopes / norms[:, None]] * count))
            costs.append(np.clip(-self.slopes / norms / unit, -1e9, 1e9).ravel())
            limits.append(np.outer(np.tile(np.minimum(self.lasso * norms, 1e12), count), [-1, 1]))
        if self.ridge:
            blocks.append(np.kron([[1], [-1]], np.eye(self.beta.size)))
            costs.append(np.full(2 * self.beta.size, -1.0))
            limits.append(np.tile([0, np.inf], (2 * self.beta.size, 1)))
        rows = self.rows.astype(float) / np.tile(scales, count)
        norms = np.linalg.norm(rows, axis=1) + 1e-300
        blocks.append(rows / norms[:, None])
        costs.append(np.maximum(self.floors.astype(float) / norms / unit, -1e9))
        limits.append(np.tile([0, np.inf], (len(rows), 1)))
        found = optimize.linprog(
            -np.concatenate(costs),
            A_eq=sparse.vstack(list(map(sparse.csr_array, blocks))).T,
            b_eq=(2 * self.ridge * self.slopes @ to_slopes).ravel(),
            bounds=np.vstack(limits),
            method="highs-ipm",
            options={"presolve": False, "time_limit": 20},
        )
        if not found.success:
            return None
        step = -found.eqlin.marginals / np.tile(scales, count) * unit
        return step, found.x[len(found.x) - len(rows) :] / norms

    def quasi_newton(self):
        here, to_slopes = self.here, self.to_slopes.astype(float)
        unit = float((here / self.weights.sum()) ** (1 / self.p)) or 1.0
        scales = unit / (np.sqrt(np.average(self.design**2, 0, self.weights)) + 1e-3)

        def objective(x):
            residuals = (self.residuals[0] - self.design @ (step := scales * x)) / unit
            sides = np.where(residuals > 0, self.above[0], -self.below[0]) * self.weights
            psi = self.p * sides * np.abs(residuals).astype(float) ** (self.p - 1)
            slopes = self.slopes[0] + to_slopes @ step
            pulls = self.lasso * np.sign(slopes) + 2 * self.ridge * slopes
            gradient = pulls @ to_slopes / here - psi @ self.design / unit / self.weights.sum()
            value = sum(self.parts(step[None]))[0] / here - 1
            return float(value), (gradient * scales).astype(float)

        rows = self.rows.astype(float) * scales
        norms = np.linalg.norm(rows, axis=1) + 1e-300
        how = {
            "bounds": list(zip(*(ends / scales for ends in self.box()), strict=True)),
            "options": {"ftol": 0, "gtol": 1e-12, "maxiter": 40, "maxfun": 120},
        }
        if (np.count_nonzero(rows, axis=1) > 1).any():
            floors = np.minimum(self.floors, 0).astype(float) / norms
            held = optimize.LinearConstraint(rows / norms[:, None], floors)
            how = {"method": "SLSQP", "constraints": held, "options": {"ftol": 0, "maxiter": 25}}
        with np.errstate(all="ignore"):
            found = optimize.minimize(objective, 0 * scales, jac=True, **how)
            # No multiplier is known, so the gradient's length stands for a generous one.
            price = 100 * here * (np.linalg.norm(objective(found.x)[1]) + 1)
        return (scales * found.x, price / norms) if np.isfinite([*found.x, price]).all() else None
