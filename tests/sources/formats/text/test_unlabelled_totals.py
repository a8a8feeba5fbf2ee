"""Rows that sum or average the others are found without a word for a total."""

import numpy as np
import pytest

from streamcore import InputError


@pytest.fixture(params=["one chunk", "many chunks"])
def read_rows(request, read_file):
    if request.param == "many chunks":
        request.getfixturevalue("small_chunks")

    def read(rows, **options):
        header = "kabcdef"[: len(rows[0])]
        return read_file("".join(",".join(map(str, r)) + "\n" for r in [header, *rows]), **options)

    return read


def states(largest):
    rng = np.random.default_rng(3)
    counts, rates = rng.integers(1, largest, 50).tolist(), rng.lognormal(size=(50, 4)).round(2)
    rows = [(f"s{n}", counts[n], *rates[n].tolist()) for n in range(50)]
    return rows, ("Union", sum(counts), *rates.mean(axis=0).round(2).tolist())


@pytest.mark.parametrize("place", [0, 50])
def test_one_column_of_sums_among_rates_proves_a_total(read_rows, place):
    rows, total = states(90_000)
    found = read_rows([*rows[:place], total, *rows[place:]])
    assert found.rows == rows and found.warns(f"line {place + 2} ")


@pytest.mark.parametrize("place", [0, 50])
def test_four_digits_among_rates_only_suggest_a_total(read_rows, place):
    rows, total = states(300)
    written = [*rows[:place], total, *rows[place:]]
    with pytest.raises(InputError, match=f"Line {place + 2} .* do not prove .* --totals Union"):
        read_rows(written)
    assert read_rows(written, totals="Union").rows == rows


def test_an_empty_key_with_nearly_the_sums_is_refused(read_rows, sales):
    total = ("", *(round(1.03 * sum(row[j] for row in sales.rows)) for j in (1, 2)))
    with pytest.raises(InputError, match=r"Line 82 .* --totals '\(empty\)'"):
        read_rows([*sales.rows, total])


def test_an_average_on_top_is_refused_only_if_it_has_the_means(read_rows, sales):
    means = np.mean([row[1:] for row in sales.rows], axis=0).round(1).tolist()
    with pytest.raises(InputError, match="Line 2 .* --totals Average"):
        read_rows([("Average", *means), *sales.rows])
    assert len(read_rows([("Average", 12, 70.5), *sales.rows]).rows) == 81


def panel(place):
    rng, rows = np.random.default_rng(4), []
    for year in range(2000, 2030):
        values = rng.integers(1000, 99_999, (3, 2))
        own = [(f"c{n}", year, *row) for n, row in enumerate(values.tolist())]
        rows += [*own[:place], ("World", year, *values.sum(axis=0).tolist()), *own[place:]]
    return rows


@pytest.mark.parametrize("place", [0, 3])
def test_a_name_that_sums_each_year_is_passed_over(read_rows, place):
    found = read_rows(rows := panel(place))
    assert found.rows == [row for row in rows if row[0] != "World"] and found.warns("25 more")


@pytest.mark.parametrize("multiples", [(1, 2, 3), (1, 1, 2)])
def test_doses_in_fixed_proportions_are_no_totals(read_rows, multiples):
    rng = np.random.default_rng(5)
    rows = [
        (arm, round(dose * times, 2), round(2 * dose * times + rng.normal(), 2))
        for dose in rng.uniform(10, 900, 40).round(2).tolist()
        for arm, times in zip(("low", "mid", "high"), multiples, strict=True)
    ]
    assert read_rows(rows).rows == rows


def test_such_a_name_is_found_in_rows_sorted_by_name(read_file, sales):
    rows = sorted(panel(0))
    assert read_file("k,year,a,b\n" + sales.lines(rows)).rows == rows[30:]


def test_such_a_name_is_refused_if_later_years_do_not_add_up(read_file, small_chunks, sales):
    rows = [row for row in panel(3) if row[0] != "c1" or row[1] < 2020]
    with pytest.raises(InputError, match="--totals World"):
        read_file("k,year,a,b\n" + sales.lines(rows))


def test_doses_that_add_up_by_design_are_rows(read_file, sales):
    rows = [(f"arm{n % 3}", 25 * (1 + n % 3), n % 7) for n in range(5001)]
    found = read_file("arm,dose,y\n" + sales.lines(rows))
    assert found.rows == rows and not found.warnings


def test_a_change_that_is_half_of_all_changes_is_a_row(read_file, sales):
    changes = [1234.56, -9000, 4000, 7000, -3000, 2234.56]
    rows = [(2000 + n, change, 3 + n % 2) for n, change in enumerate(changes)]
    found = read_file("year,change,rate\n" + sales.lines(rows))
    assert found.rows == rows and not found.warnings


def test_the_stray_digits_of_a_float32_prove_nothing(read_file, sales):
    rows = [(value,) for value in np.float32([0.3, 0.4, 1.3, 0.1, 0.5]).tolist()]
    assert read_file("rate\n" + sales.lines(rows)).rows == rows
