"""What the user asks of a coreset, and the shape of tree that follows from it."""

from dataclasses import dataclass
from typing import Any

from streamcore import options
from streamcore.errors import InputError
from streamcore.reducers.registry import METHODS, default_size, size_for
from streamcore.sources.reader import Reader
from streamcore.sources.schema import Schema, choose_schema

_LEAF_BYTES = 96 << 20
_NODE_BYTES = 64 << 20
_MERGE_BYTES = 512 << 20
_ROUND_ROWS = [digit * 10**power for power in range(2, 7) for digit in (1, 2, 5)][:-2]


@dataclass(frozen=True)
class Settings:
    """Everything besides the rows that a coreset depends on. See `streamcore.coreset`."""

    p: float = 1.0
    size: int | None = None
    eps: float | None = None
    method: str = "lewis-bss"
    columns: tuple[str, ...] | None = None
    exclude: tuple[str, ...] = ()
    categorical: tuple[str, ...] = ()
    weights: str | None = None
    leaf_rows: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        if self.size is not None and self.eps is not None:
            raise InputError("Give size or eps, not both: eps chooses a size.")
        if not isinstance(self.weights, str | None):
            raise InputError(f"weights must name a column, not {self.weights!r}.")
        checked: dict[str, Any] = {
            "p": options.power(self.p),
            "method": options.choice("method", self.method, METHODS),
            "exclude": options.names(self.exclude),
            "categorical": options.names(self.categorical),
            "seed": options.count("seed", self.seed, 0),
        }
        if self.columns is not None:
            checked["columns"] = options.names(self.columns)
            if not checked["columns"]:
                raise InputError("columns must name at least one column.")
        if self.eps is not None:
            checked["eps"] = options.number("eps", self.eps, 0, 1, strict=True)
        for name in ("size", "leaf_rows"):
            if getattr(self, name) is not None:
                checked[name] = options.count(name, getattr(self, name))
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def root_size(self, width: int) -> int:
        """Return the size of a root with `width` encoded columns."""
        if self.eps is not None:
            return size_for(self.eps, self.method, self.p, width)
        return self.size or default_size(width)


@dataclass(frozen=True)
class Plan:
    """Settings, with what the first source fixes for good: the columns and the tree's shape."""

    settings: Settings
    schema: Schema
    leaf_rows: int
    arity: int

    @classmethod
    def of(cls, settings: Settings, first: Reader) -> "Plan":
        """Choose from the number of columns alone, so that the format and chunks do not matter."""
        schema = choose_schema(
            first.fields,
            first.name,
            settings.columns,
            settings.exclude,
            settings.categorical,
            settings.weights,
        )
        width = len(schema.kinds)
        leaf_rows = settings.leaf_rows or round_rows(_LEAF_BYTES // (8 * width))
        # Errors of siblings largely cancel, so the tree is as wide as memory allows.
        arity = min(16, max(4, _MERGE_BYTES // (16 * width * settings.root_size(width))))
        return cls(settings, schema, leaf_rows, arity)

    @property
    def row_bytes(self) -> int:
        """The memory of one row, with its weight and number."""
        return 8 * (len(self.schema.kinds) + 2)

    def inner_size(self, width: int) -> int:
        """Return the size of an inner node: larger than the root, so that it adds little error."""
        size = self.settings.root_size(width)
        return size * min(8, max(2, _NODE_BYTES // (size * self.row_bytes)))

    def leaf_size(self, width: int, number: int) -> int:
        """Return the size of a batch's leaf. Early ones may have few siblings, and are larger."""
        return max(2 * self.settings.root_size(width), self.inner_size(width) // (number + 1))


def round_rows(most: int) -> int:
    """Return a number of rows that people also choose for chunks, so that reads line up."""
    return max([_ROUND_ROWS[0], *(rows for rows in _ROUND_ROWS if rows <= most)])
