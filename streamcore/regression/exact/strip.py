"""A strip of rows in a regression's coordinates, with what several fits share about it."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from streamcore.linalg.model_matrix import ModelMatrix
from streamcore.linalg.rows import Floats


@dataclass(eq=False)
class Strip:
    """Some n rows of a table.

    Attributes
    ----------
    matrix
        Their (n, r) coordinates a, in which the whole table has ``sum w a a' = I``.
    weights, total_weight
        Their (n,) weights, and the weight of the whole table.
    targets
        (t, n), with a row for each target.
    seed, groups
        The seed of their random keys, and the (n,) hashes of their clusters.
    """

    matrix: ModelMatrix
    weights: Floats
    total_weight: float
    targets: Floats = field(default_factory=lambda: np.empty(0))
    seed: tuple[int, ...] = ()
    groups: np.ndarray | None = None
    _scaled: dict[tuple[int, float, float], Floats] = field(default_factory=dict)

    def scaled_target(self, target: int, shift: float, scale: float) -> Floats:
        """Return ``(targets[target] - shift) / scale``. The caller must not change it."""
        if (key := (target, shift, scale)) not in self._scaled:
            self._scaled[key] = (self.targets[target] - shift) * (1 / scale)
        return self._scaled[key]

    @cached_property
    def root_leverage(self) -> Floats:
        """The (n,) lengths ``|a|``, scaled to a weighted mean square of 1.

        A step of the coefficients moves each fitted value by at most a multiple of this.
        """
        squares = self.matrix.quadratic_forms() / max(self.matrix.shape[1], 1) * self.total_weight
        return np.sqrt(squares + 1e-12, out=squares)

    @cached_property
    def inverse_root_leverage(self) -> Floats:
        """One over the root leverage, which turns a residual into a *scaled* one."""
        return 1 / self.root_leverage

    @cached_property
    def importance(self) -> Floats:
        """What each row can add to the error of a sampled gradient or Hessian."""
        return self.weights * self.root_leverage * (1 + self.root_leverage)

    @cached_property
    def random_key(self) -> Floats:
        """A uniform number over the importance. A row is drawn if this is under its rate."""
        return np.random.default_rng(self.seed).random(len(self.weights)) / self.importance
