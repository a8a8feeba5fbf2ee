"""Estimate the memory of a regression, once its encoded width is known.

The factors are copies of rows, vectors and square matrices that were counted in the code, and
checked against the peaks of the benchmarks.
"""

from dataclasses import dataclass

from streamcore.linalg.model_matrix import ModelMatrix
from streamcore.memory import require_memory

# The vectors of an interior point step, and the square matrices of a program.
_VECTORS, _SQUARES = 40, 18


@dataclass(frozen=True)
class Need:
    """The bytes that fits of so many coefficients `shared`, and that `each` needs besides.

    `joined` quantiles that must not cross count as one fit.
    """

    width: int
    shared: float
    each: float = 0.0
    joined: int = 1

    @classmethod
    def of_moments(cls, width: int) -> "Need":
        """Return that of least squares."""
        return cls(width, 8 * _SQUARES * width**2)

    @classmethod
    def of_rows(cls, rows: ModelMatrix, joined: int = 1) -> "Need":
        """Return that of a fit to some rows in memory."""
        (count, width), cells = rows.shape, rows.cells
        numbers = count * (4 * cells + _VECTORS) + _SQUARES * (joined * width) ** 2
        numbers += count * (joined - 1) * (2 * _VECTORS + 2 * width)
        return cls(width, 8 * numbers, joined=joined)

    @classmethod
    def of_passes(cls, pilot: ModelMatrix, band: int, joined: int = 1) -> "Need":
        """Return that of fits that start from a pilot sample, and keep bands of this length."""
        (count, width), cells = pilot.shape, pilot.cells
        solving = joined * band * (cells + _VECTORS)
        each = joined * (3 * band * (cells + 6) + 8 * count + 6 * joined * width**2)
        return cls(width, cls.of_rows(pilot, joined).shared + 8 * solving, 8 * each, joined)

    @property
    def what(self) -> str:
        """The beginning of a refusal."""
        if self.joined > 1:
            return f"Keeping {self.joined:,} quantiles from crossing needs"
        return f"A fit of {self.width:,} encoded columns needs"

    @property
    def advice(self) -> str:
        """The end of a refusal."""
        return "fit fewer quantiles" if self.joined > 1 else "choose fewer features"

    def require(self) -> None:
        """Refuse the fits if even one would pass the limit."""
        require_memory(self.shared + self.each, self.what, self.advice)
