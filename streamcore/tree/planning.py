"""Join opened sources to a plan, refusing what can be refused before any row is read."""

from collections.abc import Collection, Mapping, Sequence
from itertools import product

from streamcore.design.labels import Label
from streamcore.design.limits import check_width
from streamcore.errors import unknown
from streamcore.sources.levels import are_codes, level_name
from streamcore.sources.opening import OpenedSource, advising_a_glob
from streamcore.sources.reader import NoRowsError
from streamcore.sources.schema import ROW, Schema, match_columns, report_extra
from streamcore.sources.source import Part, Source
from streamcore.tree.memory import shrink_plan
from streamcore.tree.settings import Plan, Settings

# A formula's columns and a pass's vectors for so many rows take some tens of megabytes.
_MOST_PASS_ROWS = 250_000


def plan_for(
    settings: Settings,
    sources: Sequence[OpenedSource],
    memory: int | None,
    needed: Collection[str] = (),
) -> Plan:
    """Make the plan of a new table, which must have the `needed` columns."""
    plan = Plan.of(settings, [reader for opened in sources for reader in opened.readers])
    width = len(plan.schema.kinds)
    check_width([Label(name) for name in plan.schema.kinds], not settings.purpose)
    settings.check_size(width)
    for name in needed:
        if name not in plan.schema.kinds:
            raise unknown("column", name, plan.schema.kinds, sources[0].name)
    return shrink_plan(plan, sources[0].readers, memory)


def pass_leaf_rows(plan: Plan) -> int:
    """Return the length of a leaf in passes over a plain source. It depends on no format.

    A tree wants long leaves, so that each shrinks a lot. A pass gains nothing from them. Text
    takes several vectors to decode, so its leaves are shorter.
    """
    most = _MOST_PASS_ROWS // (2 if plan.schema.texts else 1)
    return plan.settings.leaf_rows or min(plan.leaf_rows // 2, most)


def source_for(
    opened: OpenedSource, plan: Plan, levels: Mapping[str, Collection[str]] | None = None
) -> Source:
    """Match every file of a source to the plan's columns, which already have these `levels`."""
    settings = plan.settings
    codes = {*settings.categorical, *(n for n, known in (levels or {}).items() if are_codes(known))}
    for name in plan.schema.declared.verbatim.intersection(levels or ()):
        # A number could not be told to which of 250.0 and 250.00 it belongs.
        codes -= {name} if any(level_name(x) != x for x in (levels or {})[name]) else set()
    if all(reader.rows == 0 for reader in opened.readers):
        raise NoRowsError(f"{opened.name} has no rows.")
    with advising_a_glob(opened.name, [reader.location for reader in opened.readers]):
        parts = [Part.of(n, reader, plan.schema, codes) for n, reader in enumerate(opened.readers)]
    for part, name in product(parts, settings.carry):
        match_columns(Schema({name: "text"}), part.reader.fields, part.reader.name)
    reported = {ROW, *settings.exclude, *settings.carry}
    for part in parts if settings.columns is None else ():
        known = reported.union(part.names.values(), part.reader.optional)
        extra = [name for name in part.reader.fields.names if name not in known]
        report_extra(extra, part.reader.name, part.reader.positional)
        reported.update(extra)
    is_sketched = len(parts) > 1 and not opened.may_repeat
    return Source(parts, plan.schema, plan.leaf_rows, is_sketched=is_sketched)
