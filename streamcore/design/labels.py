"""The names and order of the encoded columns."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from streamcore.sources.values import Values


class Label(NamedTuple):
    """An encoded column: a numeric one as it is, or the dummy of one level of a text one."""

    column: str
    level: str | None = None

    def __str__(self) -> str:
        return self.column if self.level is None else f"{self.column}={self.level}"


def ordered_labels(columns: Sequence[str], labels: Iterable[Label]) -> tuple[Label, ...]:
    """Sort distinct labels by column, then level, so that arrival order has no effect."""
    place = {name: position for position, name in enumerate(columns)}
    return tuple(sorted(set(labels), key=lambda label: (place[label.column], label.level or "")))


def labels_of(values: Values, columns: Sequence[str]) -> tuple[Label, ...]:
    """Return the encoded columns that some rows need for `columns`."""
    labels = [Label(name) for name in columns if name not in values.texts]
    for name in values.texts.keys() & set(columns):
        labels += [Label(name, level) for level in values.texts[name].present()]
    return ordered_labels(columns, labels)


def levels_of(labels: Iterable[Label]) -> dict[str, list[str]]:
    """Return the levels of each text column that has any."""
    levels: dict[str, list[str]] = {}
    for column, level in labels:
        if level is not None:
            levels.setdefault(column, []).append(level)
    return levels
