"""Write the page: its method, its tables and its plots."""

import platform
import re
import shutil
import subprocess
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

import psutil
from matplotlib import rc_context
from matplotlib.figure import Figure

from streamcore.execution.memory import cores

_PACKAGES = (
    "streamcore numpy scipy numba pyarrow zarr dask scikit-learn statsmodels pyfixest pyqreg2 "
    "pinball-qr"
)
_HEAD = """\
# Benchmarks

`scripts/bench/run` writes this page, in under two hours and 35 GB of scratch space. `--quick`
takes a few minutes on small tables, and writes to `build/`. Name sections to run only those.
`--only` prints some rows or columns of a section, as in `scripts/bench/run fits --only delays`.

Rivals run in turn on the same cores. A time is the median of its repeats, ± half their range; one
without a spread was run once. Compare times only within a table. Memory is a process's peak
resident size. *Student* tables have 20 multivariate Student features with 5 degrees of freedom,
and a linear target with Student noise.

Machine: {machine}.

Versions: {versions}.
"""

Curves = Mapping[str, Mapping[float, float]]


def update(path: Path, order: Sequence[str], title: str, text: str) -> None:
    """Replace one section, and keep the others."""
    before = re.split(r"^## (.*)\n", path.read_text() if path.exists() else "", flags=re.M)
    sections = dict(zip(before[1::2], before[2::2], strict=True))
    sections[title] = text
    body = (f"\n## {name}\n\n{sections[name].strip()}\n" for name in order if name in sections)
    path.write_text(
        _HEAD.format(machine=_machine(), versions=", ".join(_versions())) + "".join(body)
    )


def table(head: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Return a Markdown table."""
    lines = [head, ["---"] * len(head), *rows]
    return "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)


def plot(out: Path, name: str, across: str, panels: Mapping[str, Curves]) -> str:
    """Draw curves on log scales, a panel for each title, and return the picture's Markdown."""
    figure = Figure((max(3.3 * len(panels), 5.5) + 1.5, 3.2), layout="constrained")
    for axes, (title, curves) in zip(
        figure.subplots(1, len(panels), squeeze=False)[0], panels.items(), strict=True
    ):
        for number, (label, points) in enumerate(curves.items()):
            axes.loglog(
                list(points),
                list(points.values()),
                "o-",
                label=label,
                ms=3,
                lw=1 if number else 2.2,
            )
        axes.set(xlabel=across)
        axes.set_title(title, fontsize=10)
        axes.tick_params(which="minor", labelbottom=False)
        axes.grid(alpha=0.25)
    figure.legend(
        *axes.get_legend_handles_labels(), loc="outside right center", frameon=False, fontsize=9
    )
    with rc_context({"svg.hashsalt": name, "svg.fonttype": "none"}):
        figure.savefig(out / "images" / f"{name}.svg", metadata={"Date": None})
    return f"![{'; '.join(panels)}](images/{name}.svg)\n"


def _machine() -> str:
    processor = platform.processor() or platform.machine()
    with suppress(OSError, IndexError):
        processor = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[0]
    memory = psutil.virtual_memory().total / 2**30
    return f"{cores()} cores of {processor}, {memory:.0f} GiB of memory, {platform.system()}"


def _versions() -> Iterable[str]:
    yield f"Python {platform.python_version()}"
    for package in _PACKAGES.split():
        with suppress(PackageNotFoundError):
            yield f"{package} {version(package)}"
    if shutil.which("Rscript"):
        blas = 'sub(".*(openblas).*", "OpenBLAS", extSoftVersion()["BLAS"])'
        each = (
            'for (p in c("conquer", "quantreg")) try(cat(p, format(packageVersion(p)), ""), TRUE)'
        )
        code = f'{each}; cat("on", basename({blas}))'
        if found := subprocess.run(["Rscript", "-e", code], capture_output=True, text=True).stdout:
            yield found
