"""What a formula, a filter and groups cost, beside the same fit without them."""

import json

import numpy as np
import pandas as pd

import streamcore
from bench.harness import Bench, command, in_process, python
from bench.page import table
from streamcore.design.formula.derivation import Derivation
from streamcore.sources.values import Coded, Values

_FORMULAS = [
    "log(wage) ~ education + experience + I(experience^2) + region * smsa",
    "log(wage) ~ education * region + poly(experience, 2)",
    "log(wage) ~ education + ns(experience, 5) + smsa",
]
# The kernel counts every byte that a process reads, so a first fit loads all the code.
_BYTES = """
import psutil, streamcore
def read(where):
    before = psutil.Process().io_counters().read_chars
    streamcore.{call}, where=where)
    return psutil.Process().io_counters().read_chars - before
read("day == 0")
print(read("day == 7") / read("day >= 0"))
"""


def run(bench: Bench) -> str:
    """Return the section."""
    rows, many = bench.pick((5_000_000, 10_000_000), (200_000, 400_000))
    return (
        f"An exact median fit of {rows:,} made-up wages in Parquet, with a formula and from the "
        "same columns computed beforehand. The first ratio is of whole processes, and the second "
        "of calls in one process.\n\n"
        + table(
            ["formula", "beforehand", "with the formula", "ratio", "in process"],
            _formulas(bench, rows),
        )
        + f"\nExact median fits of {many:,} rows with 3 features, by groups of equal chance. "
        "Each is a whole process.\n\n"
        + table(["groups", "time", "over one fit", "peak"], _groups(bench, many))
        + "\nThe bytes that a filter for one day of 20 reads, over those for all days, in a table "
        f"of {rows // 5:,} rows.\n\n"
        + table(["days are", "fit", "coreset"], _filters(bench, rows // 5))
    )


def _formulas(bench: Bench, rows: int) -> list[list[object]]:
    generator = np.random.default_rng(0)
    texts = {"region": ["midwest", "northeast", "south", "west"], "smsa": ["no", "yes"]}
    coded = {
        n: Coded(own, generator.integers(len(own), size=rows, dtype="i4"))
        for n, own in texts.items()
    }
    education, experience = generator.integers(8, 19, rows), generator.uniform(0, 45, rows)
    wage = np.exp(
        0.08 * education
        + 0.07 * experience
        - 0.001 * experience**2
        + generator.standard_t(5, rows) / 2
    )
    raw = Values(
        ["wage", "education", "experience"], np.column_stack([wage, education, experience]), coded
    )
    _write(raw, bench.scratch / "raw.parquet")
    found = []
    for text in _FORMULAS:
        model = streamcore.fit(bench.scratch / "raw.parquet", formula=text, quantile=0.5)
        columns = Derivation(model[0]._terms.formula, raw).columns(with_targets=True)
        # Beside their interaction, the two texts themselves would be redundant.
        names = [
            n
            for n in (*columns.names, *columns.texts)
            if n not in texts or "region:smsa" not in columns.texts
        ]
        _write(columns.select(names), bench.scratch / "ready.parquet")
        ready, own = bench.time(
            command("fit ready.parquet --target log(wage) --quantile 0.5 --json"),
            [*command("fit raw.parquet --quantile 0.5 --json --formula"), text],
            repeats=5,
        )
        losses = [json.loads(one.output)["fits"][0]["loss"] for one in (ready, own)]
        assert abs(losses[0] / losses[1] - 1) < 1e-9
        calls = in_process(
            lambda: streamcore.fit(bench.scratch / "ready.parquet", "log(wage)", quantile=0.5),
            lambda text=text: streamcore.fit(
                bench.scratch / "raw.parquet", formula=text, quantile=0.5
            ),
        )
        ratios = (
            f"{second.seconds / first.seconds:.2f}" for first, second in ((ready, own), calls)
        )
        found.append([f"`{text}`", ready, own, *ratios])
    return found


def _write(values: Values, path: object) -> None:
    values.to_table().to_pandas().to_parquet(path, index=False)


def _groups(bench: Bench, rows: int) -> list[list[object]]:
    generator, counts = np.random.default_rng(0), bench.pick([10, 1_000, 100_000], [10, 1_000])
    features = generator.standard_t(4, (rows, 3))
    frame = pd.DataFrame(features, columns=list("abc"))
    frame["y"] = features @ [1, 2, 3] + generator.standard_t(3, rows)
    frame.assign(**{f"g{n}": generator.integers(n, size=rows) for n in counts}).to_parquet(
        bench.scratch / "groups.parquet"
    )
    line = "fit groups.parquet --target y --features a,b,c --quantile 0.5"
    one, *others = bench.time(command(line), *(command(f"{line} --by g{n}") for n in counts))
    assert all("exact" in timing.output and "fits" not in timing.output for timing in others)
    return [
        [f"{count:,}", timing, f"{timing.seconds / one.seconds:.2f}", timing.megabytes]
        for count, timing in zip([1, *counts], [one, *others], strict=True)
    ]


def _filters(bench: Bench, rows: int) -> list[list[object]]:
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(rows, 4)), columns=list("abcy"))
    frame["day"] = np.arange(rows) * 20 // rows
    frame.to_parquet(bench.scratch / "partitions", partition_cols=["day"], index=False)
    frame.to_parquet(bench.scratch / "row groups", row_group_size=rows // 20, index=False)
    found = []
    for name in ("partitions", "row groups"):
        calls = (f"fit({name!r}, 'y', ['a', 'b', 'c']", f"coreset({name!r}, exclude='day'")
        shares = bench.time(*(python(_BYTES.format(call=call)) for call in calls), repeats=1)
        found.append([name, *(f"{float(one.output):.1%}" for one in shares)])
    return found
