"""Fill in the page, and write it."""

import os
from datetime import datetime, timedelta
from importlib.resources import files as package_files
from typing import Any

import jinja2
import numpy as np

from streamcore import __version__
from streamcore.api.verify import verify as verification
from streamcore.display import OUTDATED, figure, plain
from streamcore.errors import listing, warn
from streamcore.filesystem import files
from streamcore.filesystem.outputs import check_output, write_text
from streamcore.linalg.blas import single_threaded
from streamcore.models.loading import load_model
from streamcore.models.stored import coreset_of
from streamcore.reducers.certificate import is_outdated
from streamcore.report.charts import spectrum_chart
from streamcore.report.data import ReportData
from streamcore.report.history import history_sections
from streamcore.report.models import sections
from streamcore.store.backends.opening import open_backend
from streamcore.store.format.snapshot import read_version

_MOST_BLOCKS = 96


def write_report(
    store: str,
    out: str | os.PathLike[str],
    model: str | None = None,
    verify: bool = False,
    at: int | None = None,
    **running: Any,
) -> None:
    """Describe a store, and a saved model if there is one. Only `verify` reads the sources."""
    fitted = load_model(model) if model else None
    with single_threaded():
        report_data, core, history = read_version(
            open_backend(store),
            lambda h: (ReportData.of(h), coreset_of(h), history_sections(h)),
            at,
        )
    check_output(out, [*core._provenance.locations(), model and files.resolve(model)])
    needed = () if fitted is None else fitted._encoding.kinds
    known = {*core.columns, *(fitted._effects if fitted else ())}
    if absent := [name for name in needed if name not in known]:
        message = f"The model may be of another table: the store lacks {listing(absent)}."
        warn(message)
    environment = jinja2.Environment(
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=lambda value: value if hasattr(value, "__html__") else plain(figure(value, 4)),
    )
    environment.filters |= {"percent": _percent, "typical": _typical}
    page = environment.from_string((package_files(__package__) / "page.html").read_text("utf-8"))
    html = page.render(
        report_data=report_data,
        info=report_data.info,
        certificate=report_data.info.certificate,
        outdated=OUTDATED if is_outdated(core.certificate) else None,
        verified=verification(core, **running) if verify else None,
        spectrum=report_data.spectrum and spectrum_chart(report_data.spectrum),
        tree=_tree(report_data),
        sections=[*(sections(fitted, report_data) if fitted is not None else []), *history],
        version=__version__,
    )
    write_text(out, html)


def _percent(share: float) -> str:
    return f"{100 * share:,.0f}%" if share >= 0.995 else f"{100 * share:.2g}%"


def _typical(value: float | None, kind: str, spread: bool = False) -> Any:
    """Show a time's mean as a date, and its spread in days."""
    if value is None or kind != "time":
        return value
    if spread or not 1 < abs(value) < 700_000:
        return f"{figure(value, 4)} days"
    return f"{datetime(1970, 1, 1) + timedelta(value):%Y-%m-%d}"


def _tree(report_data: ReportData) -> list[tuple[int, str, list[float]]]:
    """Return each level's number of nodes, its name, and the share of the rows under each node."""
    rows = np.array([batch.rows + batch.skipped_rows for batch in report_data.info.batches], float)
    leaf_rows = report_data.info.settings["leaf_rows"]
    leaves = [
        min(leaf_rows, size - leaf * leaf_rows)
        for size, count in zip(rows, report_data.leaves, strict=True)
        for leaf in range(count)
    ]
    levels = [(("root", "roots"), [rows.sum()])]
    if len(report_data.nodes) < len(rows):
        levels.append(
            (("node", "nodes"), [rows[low:high].sum() for low, high in report_data.nodes])
        )
    levels += [(("batch", "batches"), list(rows)), (("leaf", "leaves"), leaves)]
    return [
        (
            len(sizes),
            names[len(sizes) > 1],
            [
                float(run.sum() / rows.sum())
                for run in np.array_split(np.array(sizes), min(len(sizes), _MOST_BLOCKS))
            ],
        )
        for names, sizes in levels
    ]
