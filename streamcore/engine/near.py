"""Sample the rows near some fits that are already known, for their standard errors."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from streamcore.engine.forecast import Forecast, Room, Steering
from streamcore.engine.programs import Band
from streamcore.engine.question import Model, Task
from streamcore.engine.splitting import Splitter
from streamcore.engine.summary import Summary
from streamcore.linalg.rows import Floats
from streamcore.regression.formulation import NearRows


def splitter_near(model: Model, fits: Mapping[Task, Floats], pilot: Summary, size: int) -> Splitter:
    """Return a splitter that keeps about so many rows around each task's coefficients."""
    forecasts, rank = [], model.coordinates.rank
    for task, beta in fits.items():
        band = Band.of(model, task, [pilot])
        residuals = band.sample.target - band.sample.matrix.matvec(band.sample.point(beta))
        psi = task.loss.derivative(residuals)
        found = Forecast.of(replace(band, psi=psi), beta, residuals, psi, np.eye(rank))
        forecasts.append(replace(found, covariance=None, noise=1 if task.loss.p >= 2 else 0))
    # Two thirds are sampled, and a third are kept for being nearest.
    room = Room(rows=model.count, sample=2 * size // 3, band=0, most=size, wants_errors=True)
    return Steering(model, forecasts).splitter(room, seed=0)


def near_rows(model: Model, task: Task, summaries: Sequence[Summary]) -> NearRows:
    """Return the kept rows of some summaries, in the model's coordinates."""
    band = Band.of(model, task, summaries)
    return NearRows(band.sample, band.probability)
