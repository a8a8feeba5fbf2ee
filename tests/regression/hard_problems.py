"""Seeded regressions with hard features, and a score of any answer in extended precision.

Each table's columns are an exact linear map of well-conditioned ones. An answer is mapped to those
in rational arithmetic, scored there in long double, and then improved by HiGHS or SciPy.
"""

from dataclasses import dataclass, field
from fractions import Fraction
from math import comb

import numpy as np
from scipy import optimize

COLUMNS = ["normal", "heavy", "counts", "scaled", "years", "times", "sum", "rare", "groups"]
NOISES = ["normal", "cauchy", "ties", "zeros", "gross", "tiny", "uneven", "skewed"]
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

    @property
    def has_noise_at_rounding_level(self):
        """Whether it has noise of 1e-3 or less, beside terms of 1e7 or more that cancel."""
        return "tiny" in self.kinds and bool({"years", "times"} & set(self.kinds))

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
                self.add(f"c{j}_{name}", values)
        elif kind == "rare":
            self.add(f"c{j}", np.isin(np.arange(n), rng.choice(n, rng.integers(1, 6))))
        else:
            codes = np.minimum(rng.geometric(rng.choice([0.15, 0.5]), n), min(n // 8, 25))
            self.table[f"c{j}"] = np.array([f"g{code:02}" for code in codes], object)
            for code in np.unique(codes)[1:]:
                self.plain.append((codes == code).astype(float))
                self.change[f"c{j}=g{code:02}"] = {len(self.plain) - 1: 1}

    def add_target(self, kind):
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
        self.table["y"] = target + (0 if kind == "tiny" else rng.choice([0, 0, 0, 1e3, 1e6]))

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


def hard_problem(seed):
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


def as_long(value):
    return LONG(high := float(value)) + LONG(float(value - Fraction(high)))


class Judge:
    """The objective of a fit's coefficients, and of steps from them in the plain columns."""

    def __init__(self, hard, coefficients):
        self.options, self.design = hard.options, np.array(hard.plain).T
        names, self.weights = list(hard.change), hard.table.get("w", np.ones(hard.rows))
        size, self.beta = len(names), np.array([coefficients[name] for name in names])
        theta, inverse = [Fraction(0)] * size, np.full((size, size), Fraction(0))
        for j, name in enumerate(names):
            for place, multiple in hard.change[name].items():
                theta[place] += multiple * Fraction(coefficients[name])
            others = (m * inverse[:, place] for place, m in hard.change[name].items() if place != j)
            inverse[:, j] = (np.eye(size, dtype=int)[j] - sum(others)) / Fraction(
                hard.change[name][j]
            )
        self.to_slopes = inverse[1:].astype(float)
        theta = np.array(list(map(as_long, theta)))
        self.residuals = (hard.table["y"] - theta[0]) - self.design[:, 1:].astype(LONG) @ theta[1:]
        self.rounding = float(np.finfo(LONG).eps * np.abs(theta) @ np.abs(self.design).mean(axis=0))
        self.low, self.high = np.full((2, size), [[-np.inf], [np.inf]])
        for name, sides in hard.options.get("bounds", {}).items():
            j = hard.simple[name]
            for ends, side in zip((self.low, self.high), sides, strict=True):
                if side is not None:
                    ends[j] = (side - self.beta[j]) * float(hard.change[name][j])
        self.p, tau = hard.options.get("p", 1), hard.options.get("quantile")
        self.above, self.below = (tau, 1 - tau) if tau else (1, 1)

    def parts(self, step):
        residuals = self.residuals - self.design.astype(LONG) @ step
        sides = np.where(residuals > 0, self.above, self.below)
        slopes = self.beta[1:] + self.to_slopes.astype(LONG) @ step
        penalty = self.options.get("lasso", 0) * np.abs(slopes).sum()
        penalty += self.options.get("ridge", 0) * slopes @ slopes
        return (self.weights * sides) @ np.abs(residuals) ** self.p, penalty

    @property
    def own_error(self):
        """The share of the objective that this judge's own rounding may be."""
        total = float(sum(self.parts(np.zeros(len(self.beta))))) / self.weights.sum()
        return 1e-15 + self.p * self.rounding / (total ** (1 / self.p) + 1e-300)

    def excess(self):
        """Return the share of the objective that an independent solver can still gain."""
        here = sum(self.parts(np.zeros(len(self.beta))))
        is_linear = self.p == 1 and "ridge" not in self.options
        step = self.highs() if is_linear else self.quasi_newton(here)
        lengths = (1, 0.5, 0.1) if np.isfinite(step).all() else (0,)
        there = min(sum(self.parts(np.clip(t * step, self.low, self.high))) for t in lengths)
        return float(1 - there / here) if here else 0.0

    def highs(self):
        """Solve the dual program, in which the step is the multiplier of the equalities."""
        sizes = np.abs(self.residuals).astype(float)
        unit = np.median(sizes[sizes > 1e-9 * np.quantile(sizes, 0.99)]) if sizes.any() else 1
        rows, costs = [self.design], [np.clip(self.residuals.astype(float) / unit, -1e5, 1e5)]
        limits = [np.column_stack([-self.below * self.weights, self.above * self.weights])]
        if lasso := self.options.get("lasso"):
            norms = np.linalg.norm(self.to_slopes, axis=1)
            rows.append(self.to_slopes / norms[:, None])
            costs.append(np.clip(-self.beta[1:] / norms / unit, -1e9, 1e9))
            limits.append(np.outer(np.minimum(lasso * norms, 1e12), [-1, 1]))
        for ends, sign in ((self.low, 1), (self.high, -1)):
            held = np.flatnonzero(np.isfinite(ends))
            rows.append(sign * np.eye(len(ends))[held])
            costs.append(np.maximum(sign * ends[held] / unit, -1e9))
            limits.append(np.tile([0, np.inf], (len(held), 1)))
        scales = np.abs(self.design).mean(axis=0) + 1e-3
        found = optimize.linprog(
            -np.concatenate(costs),
            A_eq=(np.vstack(rows) / scales).T,
            b_eq=np.zeros(len(scales)),
            bounds=np.vstack(limits),
            method="highs-ipm",
            options={"presolve": False, "time_limit": 20},
        )
        return -found.eqlin.marginals / scales * unit if found.success else np.full(1, np.nan)

    def quasi_newton(self, here):
        unit = float((here / self.weights.sum()) ** (1 / self.p)) or 1.0
        scales = unit / (np.sqrt(np.average(self.design**2, 0, self.weights)) + 1e-3)

        def objective(x):
            residuals = (self.residuals - self.design @ (step := scales * x)) / unit
            sides = np.where(residuals > 0, self.above, -self.below) * self.weights
            psi = self.p * sides * np.abs(residuals) ** (self.p - 1) / unit / self.weights.sum()
            slopes = self.beta[1:] + self.to_slopes @ step
            pulls = self.options.get("lasso", 0) * np.sign(slopes)
            pulls = pulls + 2 * self.options.get("ridge", 0) * slopes
            gradient = pulls @ self.to_slopes / here - psi @ self.design
            return float(sum(self.parts(step)) / here - 1), (gradient * scales).astype(float)

        bounds = list(zip(self.low / scales, self.high / scales, strict=True))
        options = {"ftol": 0, "gtol": 1e-12, "maxiter": 40, "maxfun": 120}
        with np.errstate(all="ignore"):
            found = optimize.minimize(
                objective, 0 * scales, jac=True, bounds=bounds, options=options
            )
        return scales * found.x
