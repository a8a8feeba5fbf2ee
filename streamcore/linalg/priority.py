"""Priority sampling, of Duffield, Lund and Thorup (2007): a sample of fixed size that merges.

A row's priority is its weight over a uniform number. The highest are kept, and each weighs at least
the next priority, which makes every weighted sum unbiased. So does sampling a union of samples.
"""

import numpy as np

from streamcore.linalg.rows import Floats, Index


def priority_sample(
    weights: Floats, size: int, generator: np.random.Generator
) -> tuple[Index, Floats]:
    """Return the sorted positions of at most `size` of some rows, and their new weights."""
    if len(weights) <= size:
        return np.arange(len(weights)), weights
    priorities = weights / (1 - generator.random(len(weights)))
    order = np.argpartition(-priorities, size)
    index = np.sort(order[:size])
    chosen = np.maximum(weights[index], priorities[order[size]])
    # The total is known, so it need not be estimated.
    return index, chosen * (weights.sum() / chosen.sum())
