"""Estimate the memory of a regression, once its encoded width is known.

The factors are copies of rows, vectors and square matrices that were counted in the code, and
checked against the peaks of the benchmarks.
"""

from dataclasses import dataclass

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
    def of_rows(cls, count: int, width: int, cells: int, joined: int = 1) -> "Need":
        """Return that of one program of `count` rows, which each take so many `cells`."""
        numbers = count * _per_row(cells, joined) + _SQUARES * (joined * width) ** 2
        return cls(width, 8 * numbers, joined=joined)

    @classmethod
    def of_passes(cls, pilot: int, width: int, cells: int, band: int, joined: int = 1) -> "Need":
        """Return that of fits that start from a pilot sample, and keep bands, of these lengths."""
        solving = joined * band * (cells + _VECTORS)
        each = joined * (3 * band * (cells + 6) + 8 * pilot + 6 * joined * width**2)
        shared = cls.of_rows(pilot, width, cells, joined).shared + 8 * solving
        return cls(width, shared, 8 * each, joined)

    @staticmethod
    def rows_within(size: float, cells: int, joined: int = 1) -> int:
        """Return the rows of the longest program that takes up to `size` bytes."""
        return int(size / (8 * _per_row(cells, joined)))

    @property
    def total(self) -> float:
        """The bytes of one fit."""
        return self.shared + self.each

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
        require_memory(self.total, self.what, self.advice)


def _per_row(cells: int, joined: int) -> int:
    return 4 * cells + _VECTORS + 2 * (joined - 1) * (_VECTORS + cells)
