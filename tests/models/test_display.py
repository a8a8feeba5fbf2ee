"""A regression as a frame, a figure, a document, a page, and text in a terminal."""

import re
from html import unescape
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import streamcore
from streamcore import InputError, Store, fit
from tests.tables import IGNORE_WARNINGS

pytestmark = pytest.mark.filterwarnings(IGNORE_WARNINGS)
HOSTILE = ["<script>alert(1)</script>", "=cmd|x", r"\input{x} $a_b$ 5%", "\x1b[2J*b*", "[a](b)"]


def table(groups=("a", "b", "c"), each=120):
    rng = np.random.default_rng(0)
    g, x = np.repeat(np.arange(len(groups)), each), rng.uniform(0, 2, len(groups) * each)
    y = g + x + (1 + x) * rng.normal(size=len(g))
    return pd.DataFrame({"g": np.array(groups)[g], "x": x, "z": rng.normal(size=len(g)), "y": y})


def cells(html):
    return [unescape(cell) for cell in re.findall(r"<t[dh][^>]*>(.*?)</t[dh]>", html, re.S)]


def test_tidy_has_a_row_for_each_group_quantile_and_coefficient():
    result = fit(table(), formula="y ~ x", by="g", quantile=[0.25, 0.75], bootstrap=50)
    tidy = result.tidy().set_index(["g", "quantile", "term"])
    assert len(tidy) == 3 * 2 * 2 and tidy.index.is_unique
    for one in result:
        row = tidy.loc[one.group["g"], one.quantile, "x"]
        assert (row.estimate, row.standard_error, row.p_value) == (
            one.coefficients["x"],
            one.standard_errors["x"],
            one.p_values["x"],
        )
        assert [row.lower, row.upper] == one.intervals["x"]
        assert [row.band_lower, row.band_upper] == one.bands["x"]


def test_a_plot_draws_each_coefficient_across_the_quantiles_within_its_interval():
    result = fit(table(), formula="y ~ x + g", quantile=[0.75, 0.25, 0.5], standard_errors=True)
    figure, fits = result.plot(), sorted(result, key=lambda one: one.quantile)
    assert [axes.get_title("left") for axes in figure.axes] == list(fits[0].coefficients)
    axes = figure.axes[1]
    assert axes.lines[0].get_xydata().tolist() == [[f.quantile, f.coefficients["x"]] for f in fits]
    shaded = set(axes.collections[0].get_paths()[0].vertices[:, 1])
    assert shaded == {end for one in fits for end in one.intervals["x"]}
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert [axes.get_title("left") for axes in result.plot("g").axes] == ["g=b", "g=c"]
    with pytest.raises(InputError, match="Unknown coefficient 'w'"):
        result.plot("w")


@pytest.mark.parametrize("count", [3, 12, 40])
@pytest.mark.parametrize("quantile", [[0.5], [0.25, 0.75]])
def test_a_plot_shows_every_group(count, quantile):
    rows = table([f"${n}^" for n in range(count)], 30)
    result = fit(rows, formula="y ~ x", by="g", quantile=quantile)
    (axes,) = (figure := result.plot("x")).axes
    drawn = {value for line in axes.lines for value in line.get_xydata().ravel()}
    assert {one.coefficients["x"] for one in result} <= drawn and figure._repr_png_()


def test_the_csv_table_is_the_tidy_frame_with_all_its_digits(cli):
    table().to_parquet("rows.parquet")
    line = "fit rows.parquet --formula y~x --by g --quantile 0.2,0.8 --standard-errors"
    assert cli(f"{line} --table t.csv --out m.json").status == 0
    written = pd.read_csv("t.csv", engine="pyarrow")
    pd.testing.assert_frame_equal(written, streamcore.load_model("m.json").tidy(), check_exact=True)
    cli.refuses(f"{line} --table t.docx", ".md, .tex")
    cli.refuses(f"{line} --table rows.parquet", "rows.parquet")


@pytest.mark.parametrize(("name", "separator"), [("t.md", "|"), ("t.tex", "&")])
def test_a_document_has_each_estimate_over_its_error(name, separator):
    result = fit(table(), formula="y ~ x", quantile=[0.2, 0.8], test="slopes", table=name)
    lines = Path(name).read_text().replace(r"\\", "").splitlines()
    rows = [[cell.strip() for cell in line.strip("|").split(separator)] for line in lines]
    place = [row[0] for row in rows].index("x")
    assert rows[place][1:] == [f"{one.coefficients['x']:.4g}" for one in result]
    assert rows[place + 1][1:] == [f"({one.standard_errors['x']:.3g})" for one in result]
    assert any(row[:2] == ["slopes", f"{result.tests[0]['statistic']:.4g}"] for row in rows)


@pytest.mark.parametrize("options", ["--formula y~x*g --test g", "--formula y~x --by g"])
def test_the_users_text_stays_text_in_every_output(cli, options):
    table(HOSTILE).to_parquet("rows.parquet")
    for name in ("t.csv", "t.md", "t.tex"):
        shown = cli(f"fit rows.parquet {options} --quantile 0.2,0.8 --out m.json --table {name}")
        assert shown.status == 0 and "\x1b" not in shown.out + Path(name).read_text()
    assert not re.search(r'(^|,)"?=', Path("t.csv").read_text(), re.M)
    assert not re.search(r"(?<!\\)(<script|\[a\]|\*b|\|x)", Path("t.md").read_text())
    assert not re.search(r"\\input|(?<!\\)(%|_|\$a)", Path("t.tex").read_text())
    assert cli("report m.json --out page.html").status == 0
    for html in (Path("page.html").read_text(), streamcore.load_model("m.json")._repr_html_()):
        assert "<script>alert" not in html and any(HOSTILE[0] in cell for cell in cells(html))


def test_results_and_stores_are_tables_in_a_notebook():
    rows = table()
    (store := Store.create("s")).append(rows)
    assert {"rows", "360", "g, x, z, y"} <= set(cells(store._repr_html_()))
    result = fit(rows, formula="y ~ x", quantile=0.5, standard_errors=True)
    for one in (result, result[0]):
        assert f"{result.coefficients['x']:.4g}" in cells(one._repr_html_())
    for solver in (streamcore.low_rank, streamcore.cluster, streamcore.select_columns):
        assert "360" in cells(solver(rows.drop(columns="g"), k=2)._repr_html_())


@pytest.mark.parametrize(
    ("options", "most_lines"),
    [
        ("--formula y~x*z+bs(z,6) --quantile 0.05:0.95:0.05 --test slopes", 110),
        ("--formula y~x+z --quantile 0.5,0.9 --by g", 65),
    ],
)
def test_19_quantiles_or_200_groups_fit_in_80_columns(cli, monkeypatch, options, most_lines):
    monkeypatch.setenv("COLUMNS", "80")
    table([f"the group {n}" for n in range(200)], 12).to_parquet("rows.parquet")
    lines = cli(f"fit rows.parquet {options} --out m.json").out.splitlines()
    assert max(map(len, lines)) <= 80 and len(lines) <= most_lines
    for one in streamcore.load_model("m.json").fits[:19]:
        assert {f"{b:.4g}" for b in one.coefficients.values()} <= set(" ".join(lines).split())


@pytest.mark.parametrize("width", range(50, 86, 5))
def test_the_two_ends_of_an_interval_are_printed_side_by_side(cli, monkeypatch, width):
    monkeypatch.setenv("COLUMNS", str(width))
    table().to_parquet("rows.parquet")
    out = cli("fit rows.parquet --formula y~x --quantile 0.5 --bootstrap 50").out
    assert re.findall(r"(\S+) from +to\b", out) == ["95%", "band"]
    assert max(map(len, out.splitlines())) <= width


def test_a_report_needs_no_store(cli):
    result = fit(table(), formula="y ~ x", quantile=[0.2, 0.8], where="z > -1", test="slopes")
    result.save("m.json")
    assert cli("report m.json --out page.html").status == 0
    page = Path("page.html").read_text()
    assert "y ~ x, where z &gt; -1" in page and "Wald tests" in page
    assert all(f"{one.coefficients['x']:.4g}" in page for one in result)
    streamcore.low_rank(table().drop(columns="g"), k=2).save("low.json")
    assert cli("report low.json --out low.html").status == 0
    cli.refuses("report m.json --out m.json", "m.json")
