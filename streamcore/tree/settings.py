"""What the user asks of a coreset, and the shape of tree that follows from it."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from math import ceil
from typing import Any

import pyarrow as pa

from streamcore import options
from streamcore.design.filters import Filter, filter_columns, parse_filter
from streamcore.design.scaling import NONE, check_scale
from streamcore.errors import InputError
from streamcore.reducers.purposes import PURPOSES, REGRESSION, Purpose
from streamcore.reducers.registry import METHODS, check_size, default_size, size_for
from streamcore.sources.declaring import declared_by
from streamcore.sources.reader import NoRowsError, Reader, common_fields
from streamcore.sources.schema import Kind, Schema, choose_schema

_LEAF_BYTES = 96 << 20
_NODE_BYTES, _SMALL_NODE_BYTES = 64 << 20, 6 << 20
_MERGE_BYTES = 512 << 20
_CHEAP_LEAF_BYTES, _CHEAP_INNER_BYTES = 800_000, 1_200_000
# Rows for each column: in a node, and in a leaf as it is read.
_ENOUGH_PER_COLUMN, _FEWEST_PER_COLUMN, _LEAF_ROWS_PER_COLUMN = 40, 5, 40
_FACTOR_WIDTH = 256
_ROUND_ROWS = [digit * 10**power for power in range(2, 7) for digit in (1, 2, 5)][:-2]


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Everything besides the rows that a coreset depends on. See `streamcore.coreset`."""

    p: float = 1.0
    size: int | None = None
    eps: float | None = None
    method: str = ""
    columns: tuple[str, ...] | None = None
    exclude: tuple[str, ...] = ()
    categorical: tuple[str, ...] = ()
    numeric: tuple[str, ...] = ()
    carry: tuple[str, ...] = ()
    weights: str | None = None
    leaf_rows: int | None = None
    seed: int = 0
    for_: str = REGRESSION
    k: int | None = None
    where: str | None = None
    scale: str | None = None

    def __post_init__(self) -> None:
        if self.size is not None and self.eps is not None:
            raise InputError("Give size or eps, not both: eps chooses a size.")
        if not isinstance(self.weights, str | None):
            raise InputError(f"weights must name a column, not {self.weights!r}.")
        if self.where is not None:
            parse_filter(self.where)
        checked: dict[str, Any] = {
            "p": options.power(self.p),
            "for_": options.choice("purpose", self.for_, [REGRESSION, *PURPOSES]),
            "exclude": options.names(self.exclude),
            "categorical": options.names(self.categorical),
            "numeric": options.names(self.numeric),
            "carry": options.names(self.carry),
            "seed": options.count("seed", self.seed, 0),
            "scale": None if check_scale(self.scale) == NONE else self.scale,
        }
        if self.columns is not None:
            checked["columns"] = options.distinct("column", options.names(self.columns), 0)
            if not checked["columns"]:
                raise InputError("columns must name at least one column.")
        if self.eps is not None:
            checked["eps"] = options.number("eps", self.eps, 0, 1, strict=True)
        for name in ("size", "leaf_rows", "k"):
            if getattr(self, name) is not None:
                checked[name] = options.count(name, getattr(self, name))
        methods = self.purpose.methods if self.purpose else tuple(METHODS)
        checked["method"] = options.choice("method", self.method or methods[0], methods)
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        self._check_purpose()

    @property
    def purpose(self) -> Purpose | None:
        """The reducer for low rank or k-median, or None for regression."""
        return PURPOSES.get(self.for_)

    def better_purpose(self, purposes: Sequence[str], k: int) -> str | None:
        """Return what to build for, unless this is one of `purposes` and serves k."""
        if self.for_ not in purposes:
            return purposes[0]
        return self.for_ if (self.k or k) < k else None

    def serves_scale(self, scale: str | None) -> bool:
        """Tell whether a question may ask for this scale. The default coreset serves any."""
        return not self.purpose or scale in (None, self.scale or NONE)

    def check_size(self, width: int) -> None:
        """Refuse a root too small for `width` encoded columns."""
        if self.purpose:
            self.purpose.check_size(self.k or 1, self.root_size(width))
        else:
            check_size(self.method, self.p, self.root_size(width), width)

    def keeps_factor(self, width: int) -> bool:
        """Tell whether nodes hold the R factor of `width` dense columns."""
        return not self.purpose or width <= (_FACTOR_WIDTH if self.p != 2 else 4 * _FACTOR_WIDTH)

    def _check_purpose(self) -> None:
        if not self.purpose:
            if self.k is not None:
                raise InputError("k goes with --for low-rank or --for k-median.")
            if self.scale:
                raise InputError(
                    "scale goes with --for low-rank or --for k-median. The default coreset does "
                    "not depend on units, so leave it out here, and give it with each question."
                )
        elif self.carry:
            raise InputError(f"carry is for regression, and cannot go with --for {self.for_}.")
        elif self.k is None:
            raise InputError(f"--for {self.for_} needs --k, the largest k that will be asked for.")
        elif self.eps is not None:
            raise InputError(f"eps cannot go with --for {self.for_}. Give a size.")
        elif self.for_ == "k-median" and self.p != 1:
            raise InputError(f"k-median sums distances, so p must be 1, not {self.p:g}.")

    def root_size(self, width: int, cells: int = 1) -> int:
        """Return the size of a root with `width` encoded columns, and `cells` in a row."""
        if self.eps is not None:
            return size_for(self.eps, self.method, self.p, width)
        if self.purpose:
            return self.size or self.purpose.default_size(self.k or 1)
        return self.size or default_size(width, cells)


@dataclass(frozen=True)
class Plan:
    """Settings, with what the first source fixes for good: the columns and the tree's shape."""

    settings: Settings
    schema: Schema
    leaf_rows: int
    arity: int
    #: The memory of one row, in numbers: the columns, or for sparse rows an estimate.
    cells: int

    @classmethod
    def of(cls, settings: Settings, readers: Sequence[Reader]) -> "Plan":
        """Choose from the number of columns alone, so that the format and chunks do not matter."""
        readers = [reader for reader in readers if reader.rows != 0] or readers
        first = readers[0]
        if first.rows == 0:
            raise NoRowsError(f"{first.name} has no rows.")
        schema = choose_schema(
            fields := common_fields(readers),
            first.name,
            columns=settings.columns,
            exclude=(*settings.exclude, *settings.carry),
            categorical=settings.categorical,
            numeric=settings.numeric,
            weights=settings.weights,
            optional=first.optional,
        )
        used = filter_columns(settings.where, fields.names) if settings.where else []
        kinds = schema.read | kinds_in(fields, first.name, set(used) - schema.read.keys(), settings)
        # A text file does not say whether the columns that it carries are numbers.
        categorical = (*settings.categorical, *settings.carry * (not first.typed))
        schema = replace(schema, declared=declared_by(readers, kinds, categorical))
        if settings.where:
            where = Filter.of(settings.where, {name: kinds[name] for name in used}, schema.declared)
            schema = replace(schema, where=where)
        width = cells = len(schema.kinds)
        is_sparse = first.entries is not None and len(kinds) == width + bool(schema.weights)
        if (
            settings.purpose
            and first.entries is not None
            and is_sparse
            and not settings.categorical
        ):
            schema = replace(schema, sparse=True)
            cells = ceil(1.5 * first.entries) + 6 * (settings.k or 1)
        leaf_rows = settings.leaf_rows or _default_leaf_rows(settings, cells)
        # Errors of siblings largely cancel, so the tree is as wide as memory allows.
        arity = min(16, max(4, _MERGE_BYTES // (16 * cells * settings.root_size(width, cells))))
        return cls(settings, schema, leaf_rows, arity, cells)

    @property
    def carried(self) -> tuple[str, ...]:
        """The columns that are only carried, and not read for the filter anyway."""
        return tuple(name for name in self.settings.carry if name not in self.schema.read)

    @property
    def row_bytes(self) -> int:
        """The memory of one row, with its weight and number."""
        return 8 * (self.cells + 2)

    def root_size(self, width: int) -> int:
        """Return the size of a root with `width` encoded columns."""
        return self.settings.root_size(width, self.cells)

    def inner_size(self, width: int, number: int = 0) -> int:
        """Return the size of an inner node that has `number` others before it on its level."""
        return self._size(width, number, _CHEAP_INNER_BYTES // self.row_bytes, is_inner=True)

    def leaf_size(self, width: int, number: int) -> int:
        """Return the size of a batch's leaf."""
        root = self.root_size(width)
        return self._size(width, number, min(_CHEAP_LEAF_BYTES // self.row_bytes, 2 * root))

    def _size(self, width: int, number: int, cheap: int, is_inner: bool = False) -> int:
        """The first node may stand alone, so it is several times the root and adds little error.

        The errors of siblings largely cancel, so later ones shrink, until that saves nothing.
        The default leaf shrinks at least eightfold, and later ones twice that, as far as the
        root's size and the width allow. Proved bounds do not cancel, and other purposes need their
        size in every node.
        """
        settings, root = self.settings, self.root_size(width)
        first = root * min(8, max(2, _NODE_BYTES // (root * self.row_bytes)))
        if settings.purpose or METHODS[settings.method].tight:
            return min(first, max(first // (number + 1), cheap, 2 * root))
        share = _default_leaf_rows(settings, self.cells) // 8
        if is_inner:
            # Its error shows in the root, so one that takes little room may be longer still.
            first = max(first, min(16 * root, _SMALL_NODE_BYTES // self.row_bytes))
        first = min(first, max(2 * root, share))
        enough = min(_ENOUGH_PER_COLUMN * (width + 1), share // 2)
        fewest = min(root, max(root // 4, enough, _FEWEST_PER_COLUMN * (width + 1)))
        return min(first, max(first // (number + 1), cheap, fewest))


def kinds_in(
    fields: pa.Schema, where: str, names: Collection[str], settings: Settings
) -> dict[str, Kind]:
    """Return the kinds of some columns that a table leaves out, as its settings would read them."""
    if not names:
        return {}
    categorical, numeric = (
        set(own) & set(names) for own in (settings.categorical, settings.numeric)
    )
    schema = choose_schema(
        fields, where, columns=sorted(names), categorical=categorical, numeric=numeric
    )
    return dict(schema.kinds)


def _default_leaf_rows(settings: Settings, cells: int) -> int:
    """A wide leaf for regression is longer than its bytes allow, or it could not shrink."""
    fewest = 0 if settings.purpose else _LEAF_ROWS_PER_COLUMN * cells
    return round_rows(max(_LEAF_BYTES // (8 * cells), fewest))


def round_rows(most: int) -> int:
    """Return a number of rows that people also choose for chunks, so that reads line up."""
    return max([_ROUND_ROWS[0], *(rows for rows in _ROUND_ROWS if rows <= most)])
