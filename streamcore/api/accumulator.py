"""A tree in memory that batches are added to, for estimators that learn as rows arrive."""

from dataclasses import dataclass, field, replace
from typing import Any

from streamcore.execution.runtime import Runtime
from streamcore.linalg.blas import single_threaded
from streamcore.models.coreset import Coreset
from streamcore.models.provenance import PlainRows, no_way_back
from streamcore.pickling import Picklable
from streamcore.sources.opening import open_source
from streamcore.sources.read_options import ReadOptions
from streamcore.sources.schema import WEIGHT
from streamcore.store.format.objects import decode_node, encode_node
from streamcore.store.format.serialisers import (
    plan_from_json,
    plan_to_json,
    settings_from_json,
    settings_to_json,
)
from streamcore.tree.batch import build_batch, no_usable_rows
from streamcore.tree.carry import Frontier, Place
from streamcore.tree.memory import estimate_memory
from streamcore.tree.node import Node, join
from streamcore.tree.planning import plan_for, source_for
from streamcore.tree.reduction import reduce_to, root_of
from streamcore.tree.settings import Plan, Settings

# An estimator is pickled with its nodes, so few of them wait, and each is at most twice the root.
_ARITY = 4


def _small(nodes: list[Node], plan: Plan) -> Node:
    merged = join(nodes, plan)
    return reduce_to(merged, plan, 2 * plan.root_size(len(merged.labels)))


@dataclass(eq=False)
class Accumulator(Picklable):
    """The nodes that still wait for siblings. It holds no source."""

    settings: Settings
    batches: int = 0
    _plan: Plan | None = None
    _nodes: dict[Place, Node] = field(default_factory=dict)
    _rows: int = 0

    def add(self, data: Any, weights: Any) -> Coreset:
        """Add weighted rows, and return the coreset of all so far.

        Only the first batch's coreset can read its rows again.
        """
        opened = open_source(data, ReadOptions(), weights)
        settings = replace(self.settings, weights=WEIGHT)
        plan = self._plan or replace(plan_for(settings, [opened], None), arity=_ARITY)
        source = source_for(opened, plan)
        with Runtime().graph(opened.readers, estimate_memory(plan, opened.readers)) as graph:
            built = build_batch(opened.name, source, plan, graph, lambda top, _: top)
        if not built.result.moments.weight and not self.batches:
            raise no_usable_rows(opened.name, built.skipped, built.missing)
        frontier, node = Frontier(plan.arity, dict(self._nodes)), built.result.renumber(self._rows)
        with single_threaded():
            root = root_of([*frontier.values(), node], plan, measure=False)
            frontier.push(
                (0, self.batches), _small([node], plan), lambda _, some: _small(some, plan)
            )
        self._nodes = frontier.nodes
        self._plan, self._rows, self.batches = plan, self._rows + built.rows, self.batches + 1
        return Coreset(
            root,
            plan,
            PlainRows(source, built.skipped, built.missing)
            if self.batches == 1
            else no_way_back(plan),
            self._rows,
        )

    def _to_state(self) -> dict[str, Any]:
        return {
            "settings": settings_to_json(self.settings),
            "batches": self.batches,
            "plan": self._plan and plan_to_json(self._plan),
            "nodes": [(*place, encode_node(node)) for place, node in self._nodes.items()],
            "rows": self._rows,
        }

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> "Accumulator":
        settings = settings_from_json(state["settings"])
        plan = state["plan"] and plan_from_json(state["plan"], replace(settings, weights=WEIGHT))
        nodes = {(level, number): decode_node(data) for level, number, data in state["nodes"]}
        return cls(settings, state["batches"], plan, nodes, state["rows"])

    def __setstate__(self, old: dict[str, Any]) -> None:
        """Take a pickle of release 0.1.0, which listed the waiting nodes by level."""
        plan, batches = old["_plan"], old["batches"]
        nodes = {
            (level, number): node
            for level, waiting in reversed(list(enumerate(old["_levels"])))
            for number, node in enumerate(waiting, batches // plan.arity**level - len(waiting))
        }
        vars(self).update(vars(Accumulator(old["settings"], batches, plan, nodes, old["_rows"])))
