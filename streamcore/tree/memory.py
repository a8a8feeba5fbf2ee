"""Estimate the memory of a run before it starts, and choose leaves that fit."""

from contextlib import AbstractContextManager
from dataclasses import replace

from streamcore.design.matrix import EncodedMatrix
from streamcore.execution.memory import Estimate
from streamcore.memory import BASE, reserve_memory
from streamcore.sources.reader import Reader
from streamcore.tree.settings import Plan, round_rows

# A leaf is held as it was read and as floats, with a few vectors and, if it has gaps, a copy.
_LEAF_COPIES = 3.0
_MERGE_COPIES = 4.0
_SQUARE_MATRICES = 12
_CODED_SQUARES, _WAITING, _NODE_COPIES = 20, 4, 4


def estimate_memory(plan: Plan, readers: list[Reader]) -> Estimate:
    """Count text columns as one column each, and leave their levels to `reserve_for_levels`."""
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
    return Estimate(BASE + nodes, worker, _MERGE_COPIES * nodes + squares, upper, window)


def reserve_for_levels(
    plan: Plan, matrix: EncodedMatrix, size: int, merged: int = 0
) -> AbstractContextManager[None]:
    """Reserve what the levels add to a reduction to `size` rows, of a leaf or of `merged` rows."""
    width, columns = matrix.shape[1], len(plan.schema.kinds)
    squares = 8 * (width**2 - columns**2) * plan.keeps_factor(width)
    squares *= _CODED_SQUARES + min(plan.arity, _WAITING)
    rows = (merged or min(matrix.shape[0], 2 * size)) * _NODE_COPIES * plan.row_bytes
    if not matrix.is_coded:
        rows += min(matrix.shape[0], 8 * size) * 8 * (width - columns) * 3
    return reserve_memory(
        (squares + rows) * (width > columns),
        f"The {width:,} columns that the table has once text is encoded need",
        "leave out a text column with --exclude, or absorb it",
    )


def shrink_leaves(plan: Plan, readers: list[Reader], memory: int | None) -> Plan:
    """Where the default leaf does not fit in `memory`, return a plan whose leaves do."""
    smaller = plan
    while memory and plan.settings.leaf_rows is None:
        if estimate_memory(smaller, readers).peak(1) <= memory:
            return smaller
        if smaller.leaf_rows <= max(plan.leaf_rows // 20, round_rows(0)):
            break
        smaller = replace(smaller, leaf_rows=round_rows(smaller.leaf_rows - 1))
    return plan
