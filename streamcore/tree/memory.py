"""Estimate the memory of a run before it starts, and choose leaves that fit."""

from contextlib import AbstractContextManager
from dataclasses import replace
from itertools import product

from streamcore.design.matrix import EncodedMatrix
from streamcore.execution.memory import Estimate
from streamcore.memory import BASE, reserve_memory
from streamcore.sources.reader import Reader
from streamcore.tree.settings import Plan, round_rows

# A leaf is held as it was read and as floats, with a copy if it has gaps, and some vectors.
_LEAF_COPIES, _VECTORS, _TEXT_VECTORS = 3.0, 2, 14
# With text, a plan leaves this share of the limit for the levels, if it can.
_FOR_LEVELS = 0.3
_MERGE_COPIES = 4.0
_SQUARE_MATRICES = 12
# The sparse library and the strips with which a coded root is measured.
_SEARCH = 30e6
#: Dask, which a single leaf does without.
GRAPH = 20e6
_UNKNOWN_ROWS = 10**10
_CODED_SQUARES, _WAITING, _NODE_COPIES = 20, 4, 6


def estimate_memory(plan: Plan, readers: list[Reader]) -> Estimate:
    """Count text columns as one column each, and leave their levels to `reserve_for_levels`."""
    width, rows = len(plan.schema.kinds), _rows(readers)
    squares = _SQUARE_MATRICES * 8 * width**2 * plan.settings.keeps_factor(width)
    worker = _reading(plan, readers, rows) + squares
    leaves = -(-rows // plan.leaf_rows)
    first = sum(plan.leaf_size(width, j) for j in range(min(leaves, plan.arity)))
    levels, count = [], leaves
    while count := count // plan.arity:
        levels.append(sum(plan.inner_size(width, j) for j in range(min(count, plan.arity))))
    nodes = min(rows, max([first, *levels])) * plan.row_bytes
    # To assume a deep tree for every text file would refuse the small ones.
    upper = min(rows, sum(levels)) * plan.row_bytes * (rows != _UNKNOWN_ROWS)
    window = min(rows, first) * plan.row_bytes * (leaves > plan.arity)
    return Estimate(
        BASE + GRAPH * (leaves > 1) + nodes, worker, _MERGE_COPIES * nodes + squares, upper, window
    )


def estimate_pass(plan: Plan, readers: list[Reader]) -> Estimate:
    """Estimate a pass, which holds no nodes and reduces nothing."""
    return Estimate(
        BASE + GRAPH * (_rows(readers) > plan.leaf_rows),
        _reading(plan, readers, _rows(readers)),
        0,
        0,
        0,
    )


def _has_levels(plan: Plan) -> bool:
    return bool(plan.schema.texts or plan.settings.carry)


def _rows(readers: list[Reader]) -> int:
    known = all(reader.rows is not None for reader in readers)
    return sum(reader.rows or 0 for reader in readers) if known else _UNKNOWN_ROWS


def leaf_row_bytes(plan: Plan) -> float:
    """Return the bytes that a worker takes for each row of its leaf."""
    return _LEAF_COPIES * plan.row_bytes + 8 * (_TEXT_VECTORS if _has_levels(plan) else _VECTORS)


def buffer_bytes(readers: list[Reader]) -> int:
    """Return the bytes that a worker's reader holds beside the leaf."""
    return max((reader.held_bytes() for reader in readers), default=0)


def _reading(plan: Plan, readers: list[Reader], rows: int) -> float:
    return min(rows, plan.leaf_rows) * leaf_row_bytes(plan) + buffer_bytes(readers)


def reserve_for_levels(
    plan: Plan, matrix: EncodedMatrix, size: int, merged: int = 0
) -> AbstractContextManager[None]:
    """Reserve what the levels add to a reduction to `size` rows, of a leaf or of `merged` rows."""
    width, columns = matrix.shape[1], len(plan.schema.kinds)
    squares = 8 * (width**2 - columns**2) * plan.settings.keeps_factor(width)
    squares *= _CODED_SQUARES + min(plan.arity, _WAITING)
    rows: float = (merged or min(matrix.shape[0], 2 * size)) * _NODE_COPIES * plan.row_bytes
    if matrix.is_coded:
        rows += _SEARCH * min(merged / 100_000, 1)
    else:
        rows += min(matrix.shape[0], 8 * size) * 8 * (width - columns) * 3
    return reserve_memory(
        (squares + rows) * (width > columns),
        f"The {width:,} columns that the table has once text is encoded need",
        "leave out a text column with --exclude, or absorb it",
    )


def shrink_plan(plan: Plan, readers: list[Reader], memory: int | None) -> Plan:
    """Where the default tree does not fit in `memory`, return one of shorter leaves that does.

    If none does, try narrower merges too.
    """
    if not memory or plan.settings.leaf_rows is not None:
        return plan
    limits = [memory * (1 - _FOR_LEVELS)] * _has_levels(plan) + [memory]
    for limit, smaller in product(limits, _smaller_plans(plan)):
        if estimate_memory(smaller, readers).peak(1) <= limit:
            return smaller
    return smallest_plan(plan)


def smallest_plan(plan: Plan) -> Plan:
    """Return the tree that `shrink_plan` tries last."""
    return plan if plan.settings.leaf_rows is not None else _smaller_plans(plan)[-1]


def _smaller_plans(plan: Plan) -> list[Plan]:
    lengths = [plan.leaf_rows]
    while lengths[-1] > max(plan.leaf_rows // 20, round_rows(0)):
        lengths.append(round_rows(lengths[-1] - 1))
    shapes = product((plan.arity, min(plan.arity, 4)), lengths)
    return [replace(plan, leaf_rows=length, arity=arity) for arity, length in shapes]
