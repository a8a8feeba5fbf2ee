"""What a table's types say beyond the kinds of its columns. Stores and models keep it."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from streamcore.errors import InputError

#: The types of categories: text as it is written, and numbers or Booleans that stand for levels.
TEXT, CODES = "text", "codes"
#: The types of times: as a clock showed them, dates too; in one zone; each with its own offset.
LOCAL, ZONED, OFFSETS = "local", "zoned", "offsets"
TIME_OF_DAY, DURATION = "time of day", "duration"
TIME_TYPES = {
    LOCAL: "dates or times without a zone",
    ZONED: "times with a zone",
    OFFSETS: "times with a zone",
    TIME_OF_DAY: "times of day",
    DURATION: "durations",
}


def describe_type(name: str) -> str:
    """Say what a column of times holds. Types that have one description can be joined."""
    return TIME_TYPES.get(name, f"times of the calendar {name!r}")


@dataclass(frozen=True)
class Declared:
    """Facts about some columns, by name.

    Attributes
    ----------
    orders
        The order of a column's levels.
    zones
        The time zone of a column, or the offset of its first row.
    types
        `TEXT`, `CODES`, one of `TIME_TYPES`, or the name of a model calendar such as ``360_day``.
        Releases up to 0.2.0 stored none, and their columns are read as they were then.
    codes
        The number that each of a column's labels stands for, as in Stata.
    """

    orders: Mapping[str, Sequence[str]] = field(default_factory=dict)
    zones: Mapping[str, str] = field(default_factory=dict)
    types: Mapping[str, str] = field(default_factory=dict)
    codes: Mapping[str, Mapping[str, int]] = field(default_factory=dict)

    @property
    def verbatim(self) -> set[str]:
        """The columns of text as it is written, in which 250.0 and 250 are different levels."""
        return {name for name, own in self.types.items() if own == TEXT}

    def check_type(self, name: str, found: str | None, where: str) -> None:
        """Refuse times of a type that cannot be joined to a column's own."""
        own = self.types.get(name)
        if {own, found} & {None, TEXT, CODES}:
            return
        if describe_type(found := str(found)) != describe_type(own := str(own)):
            lacks_zone = {own, found} <= {LOCAL, ZONED, OFFSETS}
            raise InputError(
                f"Column {name!r} of {where} holds {describe_type(found)}, where earlier rows or "
                f"the model have {describe_type(own)}. These cannot be joined. "
                + ("Give them all their zone, or none." if lacks_zone else "Convert one of them.")
            )

    def of(self, names: Collection[str]) -> "Declared":
        """Return the facts about some columns."""
        each = vars(self).values()
        return Declared(*({n: own for n, own in facts.items() if n in names} for facts in each))

    def without(self, names: Collection[str]) -> "Declared":
        """Return the facts about all other columns."""
        return self.of(
            {name for facts in vars(self).values() for name in facts if name not in names}
        )

    def __or__(self, other: "Declared") -> "Declared":
        return Declared(**{key: facts | vars(other)[key] for key, facts in vars(self).items()})

    def to_json(self) -> dict[str, Any]:
        """Write it for a store or a model."""
        return {
            "orders": {name: list(own) for name, own in self.orders.items()},
            "zones": dict(self.zones),
            "types": dict(self.types),
            "codes": {name: dict(own) for name, own in self.codes.items()},
        }

    @classmethod
    def from_json(cls, body: Mapping[str, Any]) -> "Declared":
        """Reverse `to_json`."""
        return cls(
            {name: list(map(str, own)) for name, own in body.get("orders", {}).items()},
            {name: str(zone) for name, zone in body.get("zones", {}).items()},
            {name: str(own) for name, own in body.get("types", {}).items()},
            {name: dict(own) for name, own in body.get("codes", {}).items()},
        )


NOTHING_DECLARED = Declared()
