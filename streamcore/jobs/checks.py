"""Find the outputs that a store could not serve, without reading a row.

A dry run reports them. A first run stops at them, since its rows would fix the settings for good.
"""

import inspect
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import streamcore
from streamcore import options as check
from streamcore.api.predict import check_rows_wanted
from streamcore.api.unsupervised.low_rank import check_method
from streamcore.api.unsupervised.point_set import Asked
from streamcore.design.encoding import Encoding
from streamcore.design.expressions.evaluation import Inputs
from streamcore.design.expressions.tree import names_in
from streamcore.design.filters import filter_columns, parse_filter
from streamcore.design.formula.formula import Formula
from streamcore.design.scaling import check_scale
from streamcore.design.terms import Terms
from streamcore.errors import InputError, MissingExtraError, listing, unknown
from streamcore.filesystem.outputs import check_output
from streamcore.fitting.regression.fit_options import FitOptions
from streamcore.fitting.regression.formulas import expand_dot, formula_columns
from streamcore.jobs.definition import PURPOSES, Job, Output
from streamcore.models.loading import load_model
from streamcore.models.presentation.documents import document_suffix
from streamcore.models.tables import table_suffix
from streamcore.reducers.purposes import REGRESSION
from streamcore.report import require_report_extra
from streamcore.sources.opening import OpenedSource
from streamcore.sources.source import Part
from streamcore.store.append.append import Append
from streamcore.store.append.empty import with_rows
from streamcore.store.format.rereading import reread
from streamcore.store.format.snapshot import Snapshot
from streamcore.store.maintenance.dates import Dates, dates_in, require_dates
from streamcore.store.maintenance.selection import choose_batches
from streamcore.tree.settings import Plan, Settings
from streamcore.unsupervised.approximation import SPARSE, SUBSPACE

#: The keys that make a job's fit exact unless it says otherwise.
EXACT_BY_DEFAULT = ("absorb", "formula", "where", "by")


@dataclass(frozen=True)
class _Columns:
    """What a store will have. `levels` may be incomplete, unless `is_complete`.

    `readable` are the columns that a pass can read, if that is known.
    """

    plan: Plan
    levels: Mapping[str, list[str]]
    is_complete: bool
    readable: Collection[str] | None

    def known(self, named: Collection[str]) -> Collection[str]:
        """Return the columns that a filter or formula may use: if that is open, the `named`."""
        return named if self.readable is None else [*self.plan.schema.read, *self.readable]


def check_purposes(job: Job, settings: Settings) -> None:
    """Refuse settings that could not answer the job."""
    for output in job.outputs:
        _check_purpose(job, output, settings)


def unservable_outputs(
    job: Job, head: Snapshot, work: Append, names: Collection[str] | None = None
) -> dict[str, str]:
    """Say why some outputs could not be made after an append, or that of its named sources."""
    if not (plan := work.plan_of(head)):
        return {}
    opened = map(with_rows, work.sources)
    coming = [one for one in opened if one.readers and (names is None or one.name in names)]
    columns = _Columns(plan, head.levels, not coming, _readable(head, plan, coming))
    reasons = {}
    try:
        for reader in coming[0].readers[:1] if coming and job.retention.date_columns else ():
            first = Part(0, reader, {}, 0, reader.rows and min(reader.rows, 1_000))
            _check_dates(job, dates_in([first], job.retention.date_columns))
    except InputError as error:
        reasons["date_column"] = f"{job.path.name}: date_column: {error}"
    for output in job.outputs:
        try:
            _check_purpose(job, output, plan.settings)
            _check_file(output)
            _check_window(job, output, head, columns.is_complete)
            if "where" in output.arguments:
                filter_columns(
                    output.arguments["where"],
                    columns.known(names_in(parse_filter(output.arguments["where"]))),
                )
            if output.task == "fit":
                _check_fit(output.arguments, columns)
            elif output.task in PURPOSES:
                _check_points(output, columns)
            elif output.task != "export":
                _check_use(job, output)
        except (InputError, MissingExtraError) as error:
            reasons[job.shown(output.path)] = f"{job.shown(output.path)}: {error}"
    return reasons


def _readable(head: Snapshot, plan: Plan, coming: Collection[OpenedSource]) -> list[str] | None:
    if head.manifest.keep_rows:
        return [*plan.schema.read, *plan.settings.carry]
    readers = [reader for opened in coming for reader in opened.readers]
    if not readers and head.batches:
        with suppress(InputError):
            readers = [part.reader for part in reread(head, head.batches[-1]).parts]
    return readers[0].fields.names if readers else None


def _check_purpose(job: Job, output: Output, settings: Settings) -> None:
    purposes, k = PURPOSES.get(output.task), output.arguments.get("k")
    k = k if isinstance(k, int) else 0
    p = output.arguments.get("p", settings.p)
    from_moments = p == 2 and output.task in ("fit", "low_rank")
    if not purposes or from_moments or output.arguments.get("loss") == SPARSE:
        return
    if not settings.serves_scale(scale := check_scale(output.arguments.get("scale"))):
        raise InputError(f'{job.path.name}: [[{output.task}]] needs scale = "{scale}" in [build].')
    if wanted := settings.better_purpose(purposes, k):
        needs = f'for = "{wanted}"' + ("" if wanted == REGRESSION else f" and k = {k}")
        raise InputError(f"{job.path.name}: [[{output.task}]] needs {needs} in [build].")


def _check_file(output: Output) -> None:
    path = Path(output.path)
    if output.task == "export" and path.suffix.lower() not in (".parquet", ".csv", ".zarr"):
        raise InputError("An export must end in .parquet, .csv or .zarr.")
    for table in filter(
        None, [output.arguments.get("effects"), *[output.path] * (output.task == "predict")]
    ):
        table_suffix(table)
    if "table" in output.arguments:
        document_suffix(output.arguments["table"])
    # A run makes the folder.
    if "://" in output.path or path.parent.is_dir():
        check_output(output.path)


def _check_window(job: Job, output: Output, head: Snapshot, is_complete: bool) -> None:
    if (names := job.window_of(output).batches) is not None and is_complete:
        choose_batches(head.batches, names, head.name)


def _check_dates(job: Job, dates: Dates | None) -> None:
    if job.retention.days or any("days" in output.arguments for output in job.outputs):
        require_dates([dates] if dates else [], job.retention.date_columns)


def _check_use(job: Job, output: Output) -> None:
    """Check predictions or a report, whose model the job makes or finds."""
    model = output.arguments.get("model")
    if model and model not in (one.path for one in job.models):
        load_model(model)
    if "unseen" in output.arguments:
        check.choice("choice for unseen", output.arguments["unseen"], ("error", "missing"))
    check_rows_wanted(output.arguments.get("cleaned", False), output.arguments.get("worst"))
    if output.task == "report":
        require_report_extra()


def fit_options(arguments: dict[str, Any]) -> FitOptions:
    """Check the arguments of a fit on a store."""
    parameters = inspect.signature(streamcore.fit).parameters
    given = {name: one.default for name, one in parameters.items()} | arguments
    if given["exact"] is None and not any(given[key] for key in (*EXACT_BY_DEFAULT, "track")):
        given["exact"] = False
    return FitOptions.of(given)


def _check_fit(arguments: dict[str, Any], columns: _Columns) -> None:
    asked = fit_options(arguments)
    plan, features = columns.plan, asked.features
    readable = {name.casefold() for name in columns.readable or ()}
    for name in filter(None, (*asked.absorb, *asked.by, asked.cluster)):
        if columns.readable is not None and str(name).casefold() not in readable:
            raise unknown("column", name, columns.readable)
    if asked.formula:
        _check_formula(asked, columns)
        return
    if features is None:
        features = asked.other_columns(plan.schema.names)
    if text := list(_encoding(asked.targets, columns).levels):
        raise InputError(f"The target {listing(text)} holds text. A target must be numeric.")
    encoding = _encoding(features, columns)
    if columns.is_complete:
        encoding = encoding.with_references(asked.reference)
    # Rows that are still to come may bring any level.
    open_ended = () if columns.is_complete else tuple(f"{name}=" for name in encoding.levels)
    bounds = asked.bounds
    if isinstance(bounds, Mapping):
        bounds = {name: sides for name, sides in bounds.items() if not name.startswith(open_ended)}
    texts = [text for text in asked.constraints if not any(name in text for name in open_ended)]
    terms = Terms(encoding, bool(asked.intercept))
    replace(asked, bounds=bounds, constraints=texts).problems(plan.settings.p, terms.names)


def _check_formula(asked: FitOptions, columns: _Columns) -> None:
    """Its kinds are checked too, if it uses only the store's own columns."""
    schema = columns.plan.schema
    notation, others = expand_dot(asked, schema.kinds)
    used = formula_columns(
        notation, columns.known(names_in(*notation.targets, *notation.mentioned) + list(others))
    )
    if schema.read.keys() >= set(used):
        inputs = Inputs({name: schema.read[name] for name in used}, schema.declared)
        Formula(notation.text, inputs, others, references=asked.reference).check()


def _check_points(output: Output, columns: _Columns) -> None:
    arguments = output.arguments
    k = check.count("k", arguments["k"])
    Asked(k, arguments.get("seed", 0), arguments.get("scale"))
    if "p" in arguments:
        check.power(arguments["p"])
    check_method(
        arguments.get("loss", SUBSPACE), arguments.get("guesses", 0), arguments.get("start")
    )
    encoding = _encoding(columns.plan.schema.names, columns)
    is_known = columns.is_complete or not encoding.levels
    if output.task != "cluster" and is_known and k > (width := len(encoding.labels())):
        raise InputError(f"k is {k}, and the table has only {width} columns.")


def _encoding(names: Collection[str], columns: _Columns) -> Encoding:
    kinds = columns.plan.schema.kinds
    for name in (name for name in names if name not in kinds):
        if name in (columns.readable or ()):
            raise InputError(f"The column {name!r} is left out of the store by [build].")
        raise unknown("column", name, kinds)
    levels = {name: columns.levels.get(name, []) for name in names if kinds[name] == "text"}
    return Encoding({name: kinds[name] for name in names}, levels)
