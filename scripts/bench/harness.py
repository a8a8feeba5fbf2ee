"""Time whole processes, side by side."""

import os
import shlex
import subprocess
import sys
import time
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from statistics import median
from typing import Any, TypeVar

T = TypeVar("T")

# A child's peak memory starts at its parent's, so commands are started by a small process.
_LAUNCHER = """
import os, subprocess, sys, time
began = time.perf_counter()
_, status, usage = os.wait4(subprocess.Popen(sys.argv[1:]).pid, 0)
print(time.perf_counter() - began, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024))
sys.exit(status != 0)
"""


@dataclass
class Timing:
    """The seconds of each repeat, the most bytes that any used, and what the last one printed."""

    runs: list[float] = field(default_factory=list)
    peak: float = 0.0
    output: str = ""

    @property
    def seconds(self) -> float:
        """The median."""
        return median(self.runs)

    @property
    def megabytes(self) -> str:
        """The peak, for a table."""
        return f"{self.peak / 1e6:,.0f} MB"

    def __str__(self) -> str:
        spread = (max(self.runs) - min(self.runs)) / 2 / self.seconds
        return f"{self.seconds:.3g} s" + (f" ±{spread:.0%}" if len(self.runs) > 1 else "")


@dataclass(frozen=True)
class Bench:
    """The mode, a folder for tables, the folder of the page, and the words of --only."""

    quick: bool
    scratch: Path
    out: Path
    only: Sequence[str] = ()

    def chosen(self, names: Collection[str]) -> list[str]:
        """Return the names of rows or columns that have a word of --only, or all if none has."""
        return [name for name in names if any(word in name for word in self.only)] or list(names)

    def pick(self, full: T, quick: T) -> T:
        """Choose by the mode."""
        return quick if self.quick else full

    def time(
        self,
        *commands: Sequence[str],
        repeats: int = 3,
        before: Callable[[], Any] = tuple,
        refusal: str | None = None,
    ) -> list[Timing]:
        """Run the commands in turn, and then again, so that any drift falls on all alike.

        A command may fail with a message that has the words `refusal`, which is then its output.
        """
        timings = [Timing() for _ in commands]
        os.sync()
        for _ in range(1 if self.quick else repeats):
            for command, timing in zip(commands, timings, strict=True):
                before()
                launch = [sys.executable, "-c", _LAUNCHER, *command]
                done = subprocess.run(launch, cwd=self.scratch, capture_output=True, text=True)
                is_refused = bool(done.returncode and refusal and refusal in done.stderr)
                if done.returncode and not is_refused:
                    raise RuntimeError(f"{command} failed:\n{done.stderr}")
                timing.output, _, last = done.stdout.rstrip().rpartition("\n")
                timing.output = done.stderr if is_refused else timing.output
                seconds, peak = map(float, last.split())
                timing.runs.append(seconds)
                timing.peak = max(timing.peak, peak)
        return timings


def command(line: str) -> list[str]:
    """Return a streamcore command."""
    return [sys.executable, "-m", "streamcore", *shlex.split(line)]


def python(code: str) -> list[str]:
    """Return a Python process."""
    return [sys.executable, "-c", code]


def in_process(*calls: Callable[[], Any], repeats: int = 5) -> list[Timing]:
    """Time the calls in turn, as `Bench.time` does commands."""
    timings = [Timing() for _ in calls]
    for _ in range(repeats):
        for call, timing in zip(calls, timings, strict=True):
            began = time.perf_counter()
            call()
            timing.runs.append(time.perf_counter() - began)
    return timings
