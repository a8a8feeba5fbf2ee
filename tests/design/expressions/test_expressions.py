"""Filters keep the rows that pandas or SQL would, and no text is ever more than an error."""

import os
import warnings

import duckdb
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import streamcore
from streamcore import InputError
from streamcore.design.expressions.parsing import MOST_NESTING, parse_expression
from tests.tables import IGNORE_WARNINGS

pytestmark = pytest.mark.filterwarnings(IGNORE_WARNINGS)
EXAMPLES = 10_000 if os.environ.get("STREAMCORE_SOAK") else 300


def table(rows=400):
    rng = np.random.default_rng(0)
    seconds = rng.integers(-40 * 365 * 86_400, 10 * 365 * 86_400, rows)
    found = pd.DataFrame(
        {
            "y": rng.normal(size=rows),
            "x": pd.Series(rng.normal(size=rows).round(1)).mask(rng.random(rows) < 0.1),
            "n": rng.integers(-5, 6, rows),
            "g": pd.Series(rng.choice(["West", "South", "it's"], rows)).mask(
                rng.random(rows) < 0.1
            ),
            "b": rng.random(rows) < 0.5,
            "t": pd.Timestamp("2000-01-01") + pd.to_timedelta(seconds, "s"),
            "two words": rng.random(rows),
        }
    )
    return found.assign(zoned=found["t"].dt.tz_localize("UTC").dt.tz_convert("America/New_York"))


def kept(rows, where):
    return streamcore.coreset(rows, columns=["y"], where=where).index.tolist()


@pytest.mark.parametrize(
    ("where", "sql"),
    [
        ("x > 0.5 and g in ('West', 'South')", None),
        ("x != 0.3", None),
        ("not (x > 0 or g = 'West')", None),
        ("x > 0 or g <> 'West'", None),
        ("not (x > 0 and n < 0)", None),
        ("g not in ('it''s')", None),
        ("x is null or g is not null and b", None),
        ("n between -1 and 3 and x not between 0 and 1", None),
        ("t >= '1990-06-01' and t < '2001-01-01 12:00:00'", None),
        ("g < 'T'", None),
        ("-1 < n <= 2", "n > -1 and n <= 2"),
        (
            '`two words` > .5 & !b | Q("n") %in% c(1, 2)',
            '"two words" > .5 and not b or n in (1, 2)',
        ),
        ("n % 3 == 1 && n // 2 != 2", "(n + 6) % 3 = 1 and floor(n / 2) != 2"),
        ("-n^2 < -2**2", "n * n > 4"),
        ("coalesce(x, 9) > 1", None),
        ("ifelse(x > 0, g, 'West') == 'West'", "x > 0 and g = 'West' or x <= 0"),
        ("b == true and startswith(lower(g), 'w')", "b and g = 'West'"),
        ("t - date('1999-01-01') > 30", "t > timestamp '1999-01-31'"),
    ],
)
def test_a_filter_keeps_the_rows_that_sql_does(where, sql):
    rows = table().drop(columns="zoned").assign(place=range(400))
    expected = duckdb.sql(f"select place from rows where {sql or where}").df()["place"]
    assert 0 < len(expected) < len(rows)
    assert kept(rows, where) == sorted(expected)


@pytest.mark.parametrize("column", ["t", "zoned"])
def test_parts_of_dates_are_those_of_pandas_on_the_columns_own_clock(column):
    rows = table()
    times = rows[column].dt
    same = ("year", "quarter", "month", "day", "hour", "minute", "second")
    parts = {name: getattr(times, name) for name in same}
    parts |= {"dayofyear": times.day_of_year, "weekday": times.day_of_week + 1}
    for name, values in (parts | {"week": times.isocalendar().week}).items():
        own = rows.assign(wanted=values.astype(float))
        assert len(kept(own, f"{name}({column}) == wanted")) == len(rows), name
    moment = rows[column][7].strftime("%Y-%m-%d %H:%M:%S")
    assert kept(rows, f"{column} == '{moment}'") == [7]


def test_levels_compare_in_their_declared_order_and_codes_by_value():
    sizes = pd.Categorical(["small", "large", "medium"], ["small", "medium", "large"])
    rows = pd.DataFrame({"y": [1.0, 2, 3], "size": sizes, "code": ["10", "9", "100"]})
    assert kept(rows, "size >= 'medium'") == [1, 2]
    assert kept(rows, "number(code) > 9") == kept(rows, "code < '9'") == [0, 2]
    for where in ("code > 9", "code > '9'"):
        core = streamcore.coreset(rows, categorical="code", where=where)
        assert core.index.tolist() == [0, 2]
    with pytest.raises(InputError, match="Unknown level 'big'"):
        kept(rows, "size >= 'big'")


@pytest.mark.parametrize(
    ("where", "words"),
    [
        ("g == West", "put it in quotes"),
        ("'g' == 'West'", "names no column"),
        ("x + 1", "true or false"),
        ("t > 2020", "Write a date in quotes"),
        ("t > 2020-01-01", "Write a date in quotes"),
        ("t > '01/02/2020'", "used as a date"),
        ("g > 3", "g holds text, and is compared with 3"),
        ("x == 'West'", "'West' is text, and is compared with x"),
        ("two words > 1", "backticks"),
        ("g == \u2018West\u2019", "straight quotes"),
        ("n == " + "9" * 31, "would be rounded"),
        ("g in (1, 'West')", "mixes kinds"),
        ("x in (n, 1)", "not the column 'n'"),
        ("x > 100", "No row of the table matches"),
        ("__import__('os').system('true')", "cannot be read"),
        ("eval(g)", "Unknown function 'eval'"),
        ("center(x) > 0", "Unknown function 'center'"),
        (
            "(" * (MOST_NESTING + 1) + "b" + ")" * (MOST_NESTING + 1),
            f"more than {MOST_NESTING} deep",
        ),
        ("-" * 5000 + "x > 0", "deep"),
        ("x" + "^x" * 5000 + " > 0", "deep"),
    ],
    ids=lambda value: value[:30],
)
def test_a_mistaken_filter_is_refused_with_its_cause(where, words):
    with pytest.raises(InputError, match=words):
        kept(table(), where)


def test_the_deepest_nesting_and_long_chains_are_read():
    rows, depth = table(), MOST_NESTING
    assert kept(rows, "abs(1 + -2 * " * (depth // 2) + "n" + ")" * (depth // 2) + " >= 0") == list(
        range(400)
    )
    assert kept(rows, "(" * depth + "b" + ")" * depth) == kept(rows, "b")
    assert kept(rows, " or ".join(f"n == {j}" for j in range(1, 3000))) == kept(rows, "n > 0")


WORDS = [
    *("y", "x", "n", "g", "b", "t", "zoned", "`two words`", "nothing", ".", "pi", "true", "T"),
    *(
        "0",
        "1",
        "2",
        "1e999",
        "0.5",
        "'West'",
        "'2001-01-01'",
        "''",
        "'",
        "`",
        '"',
        "\u00e9",
        "\n",
        "$",
    ),
    *(
        "~",
        "+",
        "-",
        "*",
        "/",
        ":",
        "^",
        "**",
        "|",
        "%in%",
        "%",
        "==",
        "=",
        "<",
        ">=",
        "!",
        "&",
        ",",
    ),
    *("(", ")", "[", "]", "{", "}", "and", "or", "not", "in", "is", "null", "between"),
]
FUNCTIONS = [
    *(
        "I",
        "C",
        "Q",
        "c",
        "log",
        "poly",
        "bs",
        "ns",
        "center",
        "scale",
        "factor",
        "ifelse",
        "year",
        "date",
    ),
    *(
        "coalesce",
        "number",
        "contains",
        "clip",
        "round",
        "cbind",
        "Treatment",
        "exp",
        "pi",
        "lower",
    ),
]
OPTIONS = ["", "", "", "df=", "knots=", "levels=", "ref=", "degree=", "raw=", "boundary=", "scale="]
ATOMS = st.sampled_from([*WORDS[:21], "[1, 2]", "['West']", "[]"])


def grow(inner):
    argument = st.builds(str.__add__, st.sampled_from(OPTIONS), inner)
    signs = st.sampled_from(["+", "-", "*", "/", ":", "^", "==", "<", "in", "and", "or", "%", "|"])
    return st.one_of(
        st.builds("{} {} {}".format, inner, signs, inner),
        st.builds("({})".format, inner),
        st.builds(
            lambda name, first, others: f"{name}({', '.join([first, *others])})",
            st.sampled_from(FUNCTIONS),
            inner,
            st.lists(argument, max_size=2),
        ),
    )


TEXTS = st.one_of(
    st.recursive(ATOMS, grow, max_leaves=6),
    st.recursive(ATOMS, grow, max_leaves=3),
    st.lists(st.sampled_from([*WORDS, *(f"{name}(" for name in FUNCTIONS)]), max_size=9).map(
        " ".join
    ),
    st.text(max_size=12),
)
ROWS = table(60)


def fits_or_is_refused(**options):
    """A fit that is made must predict, too."""
    with warnings.catch_warnings(action="ignore", category=streamcore.StreamcoreWarning):
        try:
            model = streamcore.fit(ROWS, p=2, **options)
        except InputError as error:
            assert len(str(error)) > 20 and "Traceback" not in str(error)
            return
        assert np.isfinite([value for fit in model for value in fit.coefficients.values()]).all()
        assert len(model.predict(ROWS, unseen="missing")) == len(ROWS)


@settings(max_examples=EXAMPLES)
@given(st.one_of(TEXTS.map("y ~ {}".format), st.builds("{} ~ x".format, TEXTS), TEXTS))
def test_any_formula_is_fitted_or_gets_a_clear_error(text):
    fits_or_is_refused(formula=text)


@settings(max_examples=EXAMPLES)
@given(st.one_of(TEXTS, st.builds("{} > {}".format, TEXTS, ATOMS)))
def test_any_filter_is_applied_or_gets_a_clear_error(text):
    fits_or_is_refused(target="y", features=["n"], where=text)


@settings(max_examples=200)
@given(st.recursive(ATOMS, grow, max_leaves=8))
def test_the_name_of_an_expression_reads_back_as_that_expression(text):
    try:
        node = parse_expression(text, "filter")
    except InputError:
        return
    assert parse_expression(str(node), "filter") == node
