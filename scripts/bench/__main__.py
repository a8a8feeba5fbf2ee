"""Run some sections, and put each in its place on the page."""

import argparse
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

import psutil

from bench import (
    accuracy,
    answers,
    building,
    categories,
    cluster,
    fits,
    growth,
    inference,
    memory,
    nightly,
    odd_values,
    quantiles,
    questions,
    reads,
    service,
    shapes,
    squares,
    starts,
    tracked,
)
from bench.harness import Bench
from bench.page import update
from streamcore.errors import UnitsWarning

SECTIONS = {
    "quantiles": ("Exact quantile regression", quantiles.run),
    "many": ("Many quantiles", quantiles.many),
    "fits": ("Exact fits beside a bare read", fits.run),
    "reads": ("Reads of an exact fit", reads.run),
    "nightly": ("A nightly job", nightly.run),
    "tracked": ("Tracked nights", tracked.run),
    "questions": ("Formulas, filters and groups", questions.run),
    "categories": ("Text columns and fixed effects", categories.run),
    "squares": ("Least squares and PCA out of core", squares.run),
    "building": ("Building beside a bare read", building.run),
    "growth": ("Growth", growth.run),
    "wide": ("A wide table", memory.wide),
    "limits": ("At the limits", memory.limits),
    "memory": ("Limits on memory", memory.grid),
    "huge": ("More rows than memory", growth.beyond_memory),
    "cluster": ("A cluster", cluster.run),
    "distortion": ("Distortion and excess loss", accuracy.distortion),
    "answers": ("Answers beside sampling", answers.answers),
    "steps": ("What each step adds", answers.steps),
    "errors": ("Approximation errors", answers.errors),
    "coverage": ("Coverage of intervals", accuracy.coverage),
    "inference": ("Tests and bands", inference.run),
    "shapes": ("Low rank and clustering", shapes.run),
    "odd": ("Bad cells and odd rows", odd_values.run),
    "starts": ("What the papers on low rank add", starts.run),
    "service": ("Appends and start-up", service.run),
}
_UNTIMED = ("reads", "distortion", "answers", "steps", "errors", "coverage", "inference", "starts")


def _caveat(before: Any, after: Any) -> str:
    """Say so if the host of a virtual machine kept much of its time from it."""
    stolen, user, system = (
        getattr(after, n, 0) - getattr(before, n, 0) for n in ("steal", "user", "system")
    )
    share = stolen / (stolen + user + system)
    return (
        f"\nThe host withheld {share:.0%} of the processor time that this section asked for.\n"
        * (share > 0.05)
    )


def main() -> None:
    """Parse the options, and run."""
    parser = argparse.ArgumentParser(prog="scripts/bench/run", description=__doc__)
    parser.add_argument(
        "sections", nargs="*", help=f"some of {', '.join(SECTIONS)}; by default all"
    )
    parser.add_argument("--quick", action="store_true", help="small tables, in a few minutes")
    parser.add_argument("--out", type=Path, help="by default docs, or build for a quick run")
    parser.add_argument("--scratch", help="a folder for the tables; the full run needs 35 GB")
    parser.add_argument(
        "--only",
        nargs="+",
        default=(),
        metavar="WORD",
        help="in quantiles, many, fits, reads and tracked, print only the rows and columns that "
        "are named with one of these words, and leave the page as it is",
    )
    options = parser.parse_args()
    if unknown := set(options.sections) - SECTIONS.keys():
        parser.error(f"unknown sections: {', '.join(sorted(unknown))}")
    # Small coresets warn of their few rows, which is what some sections measure.
    warnings.filterwarnings("ignore", "The coreset has only a handful|Fewer than")
    warnings.filterwarnings("ignore", category=UnitsWarning)
    out = options.out or Path("build" if options.quick else "docs")
    (out / "images").mkdir(parents=True, exist_ok=True)
    for name in options.sections or SECTIONS:
        title, run = SECTIONS[name]
        print(f"{title}...", file=sys.stderr)
        before = psutil.cpu_times()
        with tempfile.TemporaryDirectory(dir=options.scratch) as scratch:
            text = run(Bench(options.quick, Path(scratch), out.absolute(), options.only))
        text = "This section is from a quick run.\n\n" * options.quick + text
        if name not in _UNTIMED:
            text += _caveat(before, psutil.cpu_times())
        if not options.only:
            update(out / "benchmarks.md", [title for title, _ in SECTIONS.values()], title, text)
        print(text, file=sys.stderr)


if __name__ == "__main__":
    main()
