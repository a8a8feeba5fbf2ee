"""A coreset as users see it."""

import os
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from streamcore.errors import optional
from streamcore.linalg.rows import Floats, Index
from streamcore.models.provenance import PlainRows, Provenance, provenance_from_state
from streamcore.pickling import Picklable
from streamcore.reducers.certificate import Certificate
from streamcore.sources import arrow
from streamcore.store.format.objects import decode_node, encode_node, with_weights
from streamcore.store.format.serialisers import (
    plan_from_json,
    plan_to_json,
    settings_from_json,
    settings_to_json,
)
from streamcore.tree.reduction import Root
from streamcore.tree.settings import Plan


@dataclass(frozen=True, eq=False, repr=False)
class Coreset(Picklable):
    """A few weighted rows of a table that stand for all of them.

    Get one from `streamcore.coreset` or `Store.coreset`, and pass it to any solver.
    """

    _root: Root
    _plan: Plan
    _provenance: Provenance
    _count: int

    @property
    def rows(self) -> pa.Table:
        """The chosen rows, in their original types, or if sparse ``_indices`` and ``_values``."""
        return arrow.with_plain_text(self._root.node.table)

    @property
    def weights(self) -> Floats:
        """The positive weight of each row. It includes the row's own weight, if it had one."""
        return self._root.node.weights.copy()

    @property
    def index(self) -> Index:
        """Each row's number in the source, from 0, skipped rows included."""
        return self._root.node.index.copy()

    @property
    def digest(self) -> str:
        """A hash of the rows' values and weights."""
        return self._root.digest

    @property
    def certificate(self) -> Certificate:
        """What is proved, and what was measured, about the distortion."""
        return self._root.certificate

    @property
    def columns(self) -> list[str]:
        """The columns that it summarises."""
        return self._plan.schema.names

    @property
    def p(self) -> float:
        """The norm that it was built for."""
        return self._plan.settings.p

    def to_pandas(self) -> Any:
        """Return the rows, with ``_weight`` and ``_row``."""
        optional("pandas", "to_pandas", "pandas", "all")
        return arrow.with_plain_text(with_weights(self._root.node)).to_pandas()

    def export(self, path: str | os.PathLike[str]) -> None:
        """Write the rows, with ``_weight`` and ``_row``, as ``.parquet``, ``.csv`` or ``.zarr``."""
        from streamcore.models.tables import write_tables

        write_tables(path, [with_weights(self._root.node)], self._provenance.locations())

    def _to_state(self) -> dict[str, Any]:
        return {
            "node": encode_node(self._root.node),
            "certificate": self.certificate.to_dict(),
            "digest": self.digest,
            "settings": settings_to_json(self._plan.settings),
            "plan": plan_to_json(self._plan),
            "provenance": self._provenance.to_state(),
            "count": self._count,
        }

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> "Coreset":
        certificate = Certificate.from_dict(state["certificate"])
        root = Root(decode_node(state["node"]), certificate, state["digest"])
        plan = plan_from_json(state["plan"], settings_from_json(state["settings"]))
        return cls(root, plan, provenance_from_state(state["provenance"], plan), state["count"])

    def __setstate__(self, old: dict[str, Any]) -> None:
        """Take a pickle of release 0.1.0, whose `_open_sources` now makes the provenance."""
        rows = old["_open_sources"]()
        parts = rows.source.parts if isinstance(rows, PlainRows) else ()
        if any(part.reader.location and not part.reader.typed for part in parts):
            # That release guessed at text, and only the migration finds its rows again.
            state = rows.to_state()
            for part in state["parts"]:
                part["options"]["guessed"] = True
            rows = provenance_from_state(state, old["_plan"])
        vars(self).update(vars(Coreset(old["_root"], old["_plan"], rows, old["_count"])))

    def __len__(self) -> int:
        return len(self._root.node)

    def __repr__(self) -> str:
        return (
            f"Coreset({len(self):,} rows, {len(self.columns):,} columns, p={self.p:g}, "
            f"digest {self.digest[:12]})"
        )
