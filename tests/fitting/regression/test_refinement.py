import re
from fractions import Fraction

import numpy as np
import pytest

import streamcore
from streamcore.engine.plan import Method, forcing
from streamcore.errors import StreamcoreWarning
from tests.regression.hard_constraints import StrictJudge, constrained_problem
from tests.regression.hard_problems import Judge, faults_of, fit_by, hard_problem, plain_problem
from tests.tables import IGNORE_WARNINGS, highs_loss, zarr_array


@pytest.mark.filterwarnings(IGNORE_WARNINGS)
def test_a_correction_that_misses_a_constraint_by_rounding_is_not_refused(hold_at_most):
    hard = plain_problem(1577)
    hold_at_most(hard.rows // 4, len(hard.table))
    options = {"leaf_rows": max(hard.rows // 8, 50), "workers": 1, **hard.options}
    fit = streamcore.fit(hard.table, "y", exact=True, **options)
    assert fit.exact and not faults_of(hard, fit.fits)


@pytest.mark.parametrize("held", [500, 2000])
def test_a_loss_that_falls_by_many_orders_is_measured_and_not_predicted(held, hold_at_most):
    hard = plain_problem(849)
    hold_at_most(held, len(hard.table))
    fit = streamcore.fit(hard.table, "y", exact=True, leaf_rows=250, **hard.options)
    assert hard.options["p"] == 20 and fit.exact
    assert Judge(hard, fit.fits).excess() <= fit.gap


def years(power, first=2020, last=2024, rows=2000):
    rng = np.random.default_rng(0)
    year = rng.integers(first, last + 1, rows)
    y = np.cos((year - 2022) * 2.5) + 0.3 * rng.standard_normal(rows)
    return {f"u{k}": year.astype(float) ** k for k in range(1, power + 1)} | {"y": y}


def rational_residuals(table, fit):
    beta = {name: Fraction(value) for name, value in fit.coefficients.items()}
    start = beta.pop("(intercept)")
    return [
        Fraction(y) - start - sum(b * Fraction(table[name][row]) for name, b in beta.items())
        for row, y in enumerate(table["y"])
    ]


@pytest.mark.parametrize("held", [400, 10_000])
def test_a_fourth_power_of_the_year_is_kept_and_fitted_exactly(held, hold_at_most):
    hold_at_most(held, 5)
    table = years(4)
    with pytest.warns(StreamcoreWarning, match="'u4' is nearly a combination .* Centre it"):
        fit = streamcore.fit(table, "y", quantile=0.5, exact=True, leaf_rows=200)
    cells = [table["y"][table["u1"] == year] for year in range(2020, 2025)]
    best = sum(np.abs(cell - np.median(cell)).sum() for cell in cells) / 2
    found = float(sum(map(abs, rational_residuals(table, fit))) / 2)
    assert fit.exact and fit.rank == 5 and fit.loss == pytest.approx(found, rel=1e-13)
    assert -1e-14 < 1 - best / found <= fit.gap


def test_least_squares_on_a_store_counts_rounding_and_reads_only_if_asked():
    table = years(4, rows=5000)
    rows = np.column_stack(list(table.values()))
    store = streamcore.Store.create("s")
    store.append(zarr_array("a.zarr", rows))
    with pytest.warns(StreamcoreWarning, match="not exact: .* rounding counts.* give --exact"):
        rough = streamcore.fit(store, "x4", p=2)
    with pytest.warns(StreamcoreWarning, match="nearly a combination"):
        fine = streamcore.fit(store, "x4", p=2, exact=True)
    best = sum(np.var(c := table["y"][table["u1"] == u]) * len(c) for u in range(2020, 2025))
    assert (rough.exact, rough.rows_read) == (False, 0)
    assert fine.exact and fine.loss == pytest.approx(best, rel=1e-10)


@pytest.mark.parametrize("p", [1, 2, 3])
def test_a_power_that_doubles_cannot_use_is_dropped_and_the_fit_is_not_exact(p):
    with pytest.warns(StreamcoreWarning) as caught:
        fit = streamcore.fit(years(6, 2005), "y", p=p)
    assert re.match("'u.' is so nearly .* not exact. Centre it", str(caught[0].message))
    assert (fit.exact, fit.gap, fit.coefficients["u6"]) == (False, 1, 0)


def test_a_difference_beyond_rounding_that_moments_cannot_see_is_not_called_dependent():
    a, z, noise = np.random.default_rng(0).standard_normal((3, 3000))
    with pytest.warns(StreamcoreWarning, match="'b' is so nearly a combination of 'a'"):
        assert not streamcore.fit({"a": a, "b": a + 3e-14 * z, "y": z + noise}, "y").exact


@pytest.mark.parametrize("digits", [15, 17])
def test_a_sum_that_was_rounded_is_dependent_and_the_fit_is_exact(digits):
    a, b, noise = np.random.default_rng(0).standard_normal((3, 3000))
    written = np.vectorize(lambda value: float(f"{value:.{digits}g}"))
    table = {"a": written(a + 50), "b": written(b), "c": written(a + 50 + b), "y": a + noise}
    with pytest.warns(StreamcoreWarning, match="linearly dependent: 'a', 'b', 'c'"):
        fit = streamcore.fit(table, "y", quantile=0.5)
    assert fit.exact and fit.loss == pytest.approx(highs_loss(np.column_stack([a, b]), a + noise))


@pytest.mark.parametrize("held", [3000, 10**6])
def test_times_that_differ_in_a_few_rows_are_not_called_dependent(held, hold_at_most):
    hold_at_most(held, 3)
    rng, length = np.random.default_rng(0), np.arange(100_000) == 77_777
    start = 1.7e15 + rng.integers(0, 10**13, 100_000)
    table = {"start": start, "end": start + length, "y": 500 * length + rng.normal(size=100_000)}
    with pytest.warns(StreamcoreWarning, match="'end' is so nearly a combination of 'start'"):
        assert not streamcore.fit(table, "y", p=2, exact=True, leaf_rows=3000).exact


@pytest.mark.filterwarnings(IGNORE_WARNINGS)
@pytest.mark.parametrize(("fill", "p"), [(1e20, 1), (9.97e36, 1), (1e15, 2), (9.97e36, 2)])
def test_one_huge_row_does_not_make_a_fit_pass_for_perfect(fill, p):
    x, z, noise = np.random.default_rng(0).standard_normal((3, 2000))
    table = {"x": x, "z": z, "y": x + 0.01 * z + 0.01 * noise}
    table["x"][7] = table["y"][7] = fill
    fit = streamcore.fit(table, "y", p=p)
    found = float(sum(abs(r) ** p for r in rational_residuals(table, fit)))
    assert found * (1 - fit.gap) <= np.sum(np.abs(0.01 * noise) ** p) + abs(0.01 * z[7]) ** p
    assert not fit.exact or fit.loss == pytest.approx(found, rel=1e-9)


def test_too_few_passes_to_refine_are_named(hold_at_most):
    hold_at_most(400, 5)
    with pytest.warns(StreamcoreWarning, match="raise --max-passes, so that it can be refined"):
        streamcore.fit(years(4), "y", p=2, exact=True, leaf_rows=200, max_passes=2)


def test_start_and_end_times_in_epoch_milliseconds_are_fitted_exactly():
    rng = np.random.default_rng(0)
    start, length = rng.integers(0, 86_400_000, 3000), np.round(rng.exponential(5, 3000))
    y = length + 0.3 * rng.standard_normal(3000)
    table = {"start": start + 1.7e12, "end": start + length + 1.7e12, "y": y}
    fit = streamcore.fit(table, "y", quantile=0.9)
    found = float(sum(r * (Fraction(0.9) - (r < 0)) for r in rational_residuals(table, fit)))
    best = highs_loss(np.column_stack([start / 1e7, length]), y, 0.9)
    assert fit.exact and 1 - best / found <= fit.gap + 1e-13


def test_noise_that_the_coefficients_cannot_resolve_is_not_called_exact():
    x, noise = np.random.default_rng(0).standard_normal((2, 200))
    table = {"x": x, "y": 1e6 + x / 3 + 1e-6 * noise}
    with pytest.warns(StreamcoreWarning, match="not exact: .* rounding counts. The target"):
        fit = streamcore.fit(table, "y", quantile=0.5)
    left = np.array([float(r * 10**6) for r in rational_residuals(table, fit)])
    excess = 1 - highs_loss(x[:, None], left, 0.5) / (np.abs(left).sum() / 2)
    assert 1e-9 < excess <= fit.gap <= 1.01 * excess


@pytest.mark.filterwarnings("ignore:The 4 coefficients have rank 3")
@pytest.mark.parametrize("p", [1, 2, 3])
def test_a_bound_on_a_dependent_column_moves_it_no_further_than_it_must(p):
    a, b, noise = np.random.default_rng(0).standard_normal((3, 2000))
    table = {"a": a, "b": b, "c": a + b, "y": a + noise}
    free, held = (streamcore.fit(table, "y", p=p, bounds=s) for s in (None, {"b": (0.5, None)}))
    assert held.exact and held.loss == pytest.approx(free.loss, rel=1e-9)
    assert held.coefficients["b"] == pytest.approx(0.5, abs=1e-6)


@pytest.mark.filterwarnings("ignore:.* nearly a combination")
@pytest.mark.parametrize("sides", [(0, None), (None, 0)])
def test_a_bound_on_a_nearly_dependent_column_gives_the_loss_that_it_reports(sides):
    table = years(4)
    fit = streamcore.fit(table, "y", quantile=0.5, bounds={"u4": sides})
    centred = {name: (table["u1"] - 2022) ** int(name[1]) for name in table if name != "y"}
    best = streamcore.fit(centred | {"y": table["y"]}, "y", quantile=0.5, bounds={"u4": sides})
    found = float(sum(map(abs, rational_residuals(table, fit))) / 2)
    assert fit.exact and fit.loss == pytest.approx(found, 1e-12) == pytest.approx(best.loss, 1e-9)


@pytest.mark.parametrize("share", [0.3, 0.002])
@pytest.mark.parametrize("is_counted", [False, True])
def test_a_multiple_of_a_rare_column_is_dependent_and_the_fit_is_exact(share, is_counted):
    rng = np.random.default_rng(0)
    x, noise = rng.standard_normal((2, 5000))
    flag = (rng.random(5000) < share) * (rng.integers(1, 9, 5000) if is_counted else 1.0)
    table = {"x": x, "flag": flag, "fee": 9.99 * flag, "y": x + flag + noise}
    with pytest.warns(StreamcoreWarning, match="linearly dependent: 'flag', 'fee'"):
        fit = streamcore.fit(table, "y", quantile=0.5)
    best = highs_loss(np.column_stack([x, flag]), table["y"])
    assert fit.exact and fit.loss == pytest.approx(best, rel=1e-9)


@pytest.mark.parametrize("p", [3, 8])
def test_passes_prove_a_high_power_whose_fit_follows_its_outliers(p):
    x, y = np.random.default_rng(0).standard_normal((2, 4000))
    y[[5, 1700, 3100]] = 1e9
    whole = streamcore.fit({"x": x, "y": y}, "y", p=p)
    with forcing(Method.PASSES, held=500, direct=0):
        fit = streamcore.fit({"x": x, "y": y}, "y", p=p, leaf_rows=125)
    assert fit.exact and fit.passes > 1 and fit.loss == pytest.approx(whole.loss, rel=1e-9)


@pytest.mark.filterwarnings(IGNORE_WARNINGS)
def test_a_dependent_column_beside_several_that_cancel_names_only_its_own_companion():
    hard = hard_problem(904)
    [fit] = fit_by("at once", hard, None)
    assert fit.exact and fit.dependent == [["cm_flag", "cm_fee"]] and not faults_of(hard, [fit])


@pytest.mark.filterwarnings(IGNORE_WARNINGS)
def test_a_fit_that_a_penalty_and_a_constraint_hold_far_off_does_not_pass_for_perfect():
    hard = constrained_problem(1085)
    assert not faults_of(hard, fit_by("at once", hard, None), StrictJudge)


@pytest.mark.filterwarnings(IGNORE_WARNINGS)
def test_a_correction_does_not_evade_a_bound_through_a_dependent_column():
    hard = hard_problem(1825)
    fits = fit_by("at once", hard, None)
    assert all(one.exact for one in fits) and not faults_of(hard, fits)


@pytest.mark.filterwarnings(IGNORE_WARNINGS)
def test_the_penalty_on_a_rounded_correction_does_not_raise_the_lower_bound():
    hard = hard_problem(2602)
    fits = fit_by("at once", hard, None)
    assert all(one.exact for one in fits) and not faults_of(hard, fits)


@pytest.mark.filterwarnings(IGNORE_WARNINGS)
def test_a_coefficient_that_is_rounded_past_its_bound_takes_the_others_back_with_it(tmp_path):
    hard = hard_problem(2603)
    fits = fit_by("store", hard, tmp_path / "store")
    assert fits[0].gap < 1e-6 and not faults_of(hard, fits)
