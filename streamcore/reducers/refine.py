"""Correct the masses where a search finds the lp cost to be most wrong.

Each round looks for the worst directions against a pool, moves the masses as little as will
cancel the errors in all directions found so far, and tilts the second moments back.
"""

from collections.abc import Callable

import numpy as np

from streamcore.linalg.distortion import Cost, DirectionSearch, lp_cost, starting_directions
from streamcore.linalg.rows import Floats

_ROUNDS = 3
_STARTS, _CLIMBERS, _STEPS = 192, 48, 8
# Relative to a direction's own curvature. Without it the error only moves to other directions.
_RIDGE = 0.3
_LIMIT = 0.5


def refine(
    directions: Floats,
    mass: Floats,
    free: np.ndarray,
    full: Cost,
    p: float,
    retilt: Callable[[Floats], Floats],
) -> Floats:
    """Return better masses for the unit `directions`, changing only those marked `free`."""
    short = directions.astype(np.float32)
    found = np.empty((len(directions), 0))
    costs = np.empty(0)
    for turn in range(_ROUNDS):
        starts = starting_directions(directions, _STARTS, seed=turn + 1)
        search = DirectionSearch(lp_cost(short, mass, p), starts, _CLIMBERS).run(full, _STEPS)
        found = np.hstack([found, search.best])
        costs = np.append(costs, full(search.best)[0])
        if costs.min() <= 0:
            break
        along = np.abs(found.T @ directions)
        shares = along**p / costs[:, None]
        errors = 1 - shares @ mass
        trial = mass.copy()
        trial[free] *= np.exp(_correction(shares[:, free], along[:, free], mass[free], errors))
        trial = retilt(trial)
        if np.abs(1 - shares @ trial).max() >= np.abs(errors).max():
            break
        mass = trial
    return mass


def _correction(shares: Floats, along: Floats, mass: Floats, errors: Floats) -> Floats:
    """Return the smallest relative changes of mass that nearly cancel the errors."""
    # The tilt undoes whatever is constant or quadratic in a direction, so leave that out.
    average = mass / mass.sum()
    shares = shares - (shares @ average)[:, None]
    squares = along**2 - (along**2 @ average)[:, None]
    spread = squares**2 @ average
    shares -= squares * ((shares * squares) @ average / (spread + 1e-30))[:, None]
    curvature = (shares * mass) @ shares.T
    own = curvature.diagonal()
    curvature += np.diag(_RIDGE * (own + own.mean()) / 2 + 1e-12)
    return np.clip(np.linalg.solve(curvature, errors) @ shares, -_LIMIT, _LIMIT)
