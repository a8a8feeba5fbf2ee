"""Join the programs of several quantiles, so that their fits do not cross at the given rows.

The joint program minimises the sum of the objectives, with a limit for each row and each pair
of neighbouring quantiles (Bondell, Reich and Wang, "Noncrossing quantile regression curve
estimation", 2010, who impose it on a box instead of the rows).
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from streamcore.linalg.rows import Floats
from streamcore.solvers.design import lengths
from streamcore.solvers.program import Limits, Program


def join(programs: Sequence[Program], tolerance: float) -> tuple[Program, list[Floats]]:
    """Join programs on the same rows, given in rising order of quantile.

    Also return, for each program, the matrix that picks its unknowns out of the joint ones.
    """
    sizes = [program.size for program in programs]
    picks = np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])
    parts = list(zip(programs, picks, strict=True))
    terms = [replace(b, lift=b.lift @ pick) for part, pick in parts for b in part.terms]
    limits = [replace(b, lift=b.lift @ pick) for part, pick in parts for b in part.limits]
    squares = [replace(b, lift=b.lift @ pick) for part, pick in parts for b in part.squares]

    columns = programs[0].terms[0].columns
    columns = columns[:, columns.any(axis=0)]
    units, count = columns / lengths(columns), columns.shape[1]
    if count:
        for low, high in pairwise(part.terms[0].lift @ pick for part, pick in parts):
            limits.append(
                Limits(units, high - low, np.zeros(count), np.zeros(count, bool), tolerance)
            )
    joint = Program(
        sum(sizes),
        tuple(terms),
        tuple(limits),
        tuple(squares),
        resolution=sum(program.resolution for program in programs),
        outlier=programs[0].outlier,
    )
    return joint, picks
