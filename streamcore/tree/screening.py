"""After one column has been refused, find the others, so that one message names them all."""

import warnings
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import islice

from streamcore.design.limits import check_levels
from streamcore.errors import InputError
from streamcore.sources.opening import OpenedSource
from streamcore.sources.unusable import UnusableColumnsError
from streamcore.tree.batch import no_usable_rows
from streamcore.tree.planning import source_for
from streamcore.tree.settings import Plan, Settings

_LEAVES = 2


@contextmanager
def screening(
    settings: Settings, sources: Sequence[OpenedSource], needed: Collection[str] = ()
) -> Iterator[None]:
    """Add to an `UnusableColumnsError` whatever would be refused once its advice is taken."""
    try:
        yield
    except UnusableColumnsError as error:
        reasons, numeric, found = dict[str, str](), list[str](), error
        while not found.reasons.keys() <= reasons.keys():
            reasons |= found.reasons
            numeric += found.numeric
            found = (
                _next_refusal(replace(settings, exclude=(*settings.exclude, *reasons)), sources)
                or found
            )
        needed = {*needed, *(settings.columns or ()), settings.weights or ""}
        raise UnusableColumnsError.of(reasons, numeric, settings.exclude, needed) from None


def _next_refusal(
    settings: Settings, sources: Sequence[OpenedSource]
) -> UnusableColumnsError | None:
    readers = [reader for opened in sources for reader in opened.readers]
    try:
        with warnings.catch_warnings(action="ignore"):
            plan = Plan.of(settings, readers)
            if all(reader.repeatable for reader in sources[0].readers):
                _check_first_rows(sources[0], plan)
    except InputError as error:
        return error if isinstance(error, UnusableColumnsError) else None
    return None


def _check_first_rows(opened: OpenedSource, plan: Plan) -> None:
    skipped, missing = 0, Counter[str]()
    for raw in islice(source_for(opened, plan), _LEAVES):
        leaf = raw.check()
        if rows := len(leaf.values):
            return check_levels({n: text.present() for n, text in leaf.values.texts.items()}, rows)
        skipped += leaf.skipped
        missing.update(leaf.missing)
    whole = skipped < _LEAVES * plan.leaf_rows
    raise no_usable_rows(opened.name if whole else f"The top of {opened.name}", skipped, missing)
