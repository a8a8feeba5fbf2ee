"""Choose how many threads fit in memory."""

import math
import os
from dataclasses import dataclass
from functools import cache

from streamcore.errors import InputError
from streamcore.execution import cgroups


@dataclass(frozen=True)
class Estimate:
    """Bytes held throughout, by each worker on a leaf, and by a merge."""

    fixed: float
    worker: float
    merge: float
    #: The nodes that wait during a merge: above the leaves, and from each worker but the first.
    #: `window` is 0 if the only merge comes after the last leaf.
    upper: float
    window: float

    def peak(self, workers: int, merges: int = 1) -> float:
        """Return the bytes that a run needs. The workers that are not merging go on reading."""
        reading = (workers - merges) * self.worker * bool(self.window)
        merging = merges * self.merge + reading + self.upper + (workers - 1) * self.window
        return self.fixed + max(workers * self.worker, merging)


def workers_within(memory: int | None, wanted: int | None, estimate: Estimate) -> int:
    """Return the most workers that fit. Without a limit, aim at half of the memory there is."""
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
    limit = usable_memory(memory)
    return next((n for n in range(wanted or cores(), 1, -1) if estimate.peak(n) <= limit), 1)


def merges_within(memory: int | None, workers: int, estimate: Estimate) -> int:
    """Return how many merges may run at once, which leaves at least half the workers reading."""
    counts = range(workers // 2, 1, -1)
    limit = usable_memory(memory) if counts else 0
    return next((n for n in counts if estimate.peak(workers, n) <= limit), 1)


def cores() -> int:
    """Count the cores that this process may use, within any container's quota."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(count or 1, cgroups.core_limit() or count or 1)


def usable_memory(limit: int | None = None) -> float:
    """Return the bytes that may be used: the limit, or else half of the memory there is."""
    container = cgroups.memory_limit() or math.inf
    return min(limit, container) if limit else min(_installed_memory(), container) / 2


@cache
def _installed_memory() -> int:
    import psutil

    return int(psutil.virtual_memory().total)
