"""Fill in the page, and write it."""

import os
from datetime import datetime, timedelta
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
from streamcore.report.data import ReportData, without_folders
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
    known = {*core.columns, *(fitted._keys if fitted else ())}
    needed = fitted._encoding.kinds if fitted and not fitted._formula else ()
    if absent := [name for name in needed if name not in known]:
        warn(f"The model may be of another table: the store lacks {listing(absent)}.")
    _write(
        "store.html",
        out,
        fitted,
        name=report_data.name,
        report_data=report_data,
        info=report_data.info,
        certificate=report_data.info.certificate,
        outdated=OUTDATED if is_outdated(core.certificate) else None,
        verified=verification(core, **running) if verify else None,
        spectrum=report_data.spectrum and spectrum_chart(report_data.spectrum),
        tree=_tree(report_data),
        sections=[*(sections(fitted, report_data) if fitted is not None else []), *history],
    )


def write_model_report(model: str, out: str | os.PathLike[str]) -> None:
    """Describe a saved model, with no store."""
    fitted, location = load_model(model), files.resolve(model)
    check_output(out, [location])
    _write(
        "model.html",
        out,
        fitted,
        name=without_folders([location])[0],
        sections=sections(fitted, None),
    )


def _write(template: str, out: str | os.PathLike[str], model: Any, **values: Any) -> None:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("streamcore.report", ""),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=lambda value: value if hasattr(value, "__html__") else plain(figure(value, 4)),
    )
    environment.filters |= {"percent": _percent, "typical": _typical}
    parts = (
        getattr(model, "formula", None),
        (where := getattr(model, "where", None)) and f"where {where}",
    )
    values |= {"model": model, "question": ", ".join(filter(None, parts)), "version": __version__}
    write_text(out, environment.get_template(template).render(values))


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
    rows = np.array([sum(own) for own in report_data.leaves], float)
    leaves = [size for own in report_data.leaves for size in own]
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
