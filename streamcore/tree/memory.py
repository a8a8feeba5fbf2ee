"""Estimate the memory of a run before it starts, and choose the workers that fit."""

import os
from dataclasses import dataclass, replace

from streamcore.errors import InputError
from streamcore.sources.reader import Reader
from streamcore.tree.settings import Plan, round_rows

# The interpreter and its libraries.
_BASE = 170e6
# A leaf is held as it was read and as floats, with a few vectors and, if it has gaps, a copy.
_LEAF_COPIES = 3.0
_MERGE_COPIES = 4.0
_SQUARE_MATRICES = 12


@dataclass(frozen=True)
class Estimate:
    """Bytes held throughout, by each worker on a leaf, and by a merge."""

    fixed: float
    worker: float
    merge: float
    #: The nodes that wait during a merge: above the leaves, and from each worker but the first.
    upper: float
    window: float

    @classmethod
    def of(cls, plan: Plan, readers: list[Reader]) -> "Estimate":
        """Count text columns as one column each, since their levels are not known yet."""
        width = len(plan.schema.kinds)
        known = all(reader.rows is not None for reader in readers)
        rows = sum(reader.rows or 0 for reader in readers) if known else 10**10
        squares = _SQUARE_MATRICES * 8 * width**2 * plan.settings.keeps_factor(width)
        held = max((reader.held_bytes() for reader in readers), default=0)
        worker = _LEAF_COPIES * min(rows, plan.leaf_rows) * plan.row_bytes + held + squares
        leaves = -(-rows // plan.leaf_rows)
        first = sum(plan.leaf_size(width, j) for j in range(min(leaves, plan.arity)))
        levels, count = [], leaves
        while count := count // plan.arity:
            levels.append(sum(plan.inner_size(width, j) for j in range(min(count, plan.arity))))
        nodes = min(rows, max([first, *levels])) * plan.row_bytes
        # To assume a deep tree for every text file would refuse the small ones.
        upper = min(rows, sum(levels)) * plan.row_bytes * known
        window = min(rows, first) * plan.row_bytes * (leaves > plan.arity)
        return cls(_BASE + nodes, worker, _MERGE_COPIES * nodes + squares, upper, window)

    def peak(self, workers: int) -> float:
        """Return the bytes that a run needs."""
        merging = self.merge + self.upper + (workers - 1) * self.window
        return self.fixed + max(workers * self.worker, merging)


def workers_within(memory: int | None, wanted: int | None, estimate: Estimate) -> int:
    """Return the most workers that fit. Without a limit, aim at half of the machine's memory."""
    if memory is not None and estimate.peak(1) > memory:
        raise InputError(
            f"This needs about {estimate.peak(1) / 1e6:,.0f} MB with one worker "
            f"({estimate.worker / 1e6:,.0f} MB to read and reduce a leaf, "
            f"{(estimate.merge + estimate.upper) / 1e6:,.0f} MB to merge), "
            f"and the limit is {memory / 1e6:,.0f} MB. "
            "Raise --memory, or build with a smaller --leaf-rows or --size, or fewer columns."
        )
    if memory is None and wanted is not None:
        return wanted
    limit = memory or _physical_memory() / 2
    return next((n for n in range(wanted or cores(), 1, -1) if estimate.peak(n) <= limit), 1)


def shrink_leaves(plan: Plan, readers: list[Reader], memory: int | None) -> Plan:
    """Where the default leaf does not fit in `memory`, return a plan whose leaves do."""
    smaller = plan
    while memory and plan.settings.leaf_rows is None:
        if Estimate.of(smaller, readers).peak(1) <= memory:
            return smaller
        if smaller.leaf_rows <= max(plan.leaf_rows // 20, round_rows(0)):
            break
        smaller = replace(smaller, leaf_rows=round_rows(smaller.leaf_rows - 1))
    return plan


def cores() -> int:
    """Count the cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _physical_memory() -> int:
    import psutil

    return psutil.virtual_memory().total
