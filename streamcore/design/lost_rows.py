"""The rows that a summary skipped only for gaps in columns that a fit does not use."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

from streamcore.errors import InputError


@dataclass(frozen=True)
class LostRows:
    """At `most` so many rows, and the `gaps` of each unused column. It is false if none is lost."""

    most: int
    gaps: Mapping[str, int]

    @classmethod
    def of(cls, skipped: int, missing: Mapping[str, int], used: Collection[object]) -> "LostRows":
        """Work it out from the number of skipped rows and the gaps in each column."""
        gaps = {name: count for name, count in missing.items() if name not in used}
        anyway = max((count for name, count in missing.items() if name in used), default=0)
        return cls(min(skipped - anyway, sum(gaps.values())), gaps)

    def refusal(self, cause: str) -> InputError:
        """Refuse a fit that cannot read these rows, for some cause."""
        return InputError(
            f"{self} {cause} To fit the other rows alone, give --no-exact, without --track, "
            "--absorb or standard errors."
        )

    def __bool__(self) -> bool:
        return self.most > 0

    def __str__(self) -> str:
        counts = ", ".join(f"{name!r} in {count:,}" for name, count in self.gaps.items())
        return (
            f"The coreset skipped up to {self.most:,} rows for gaps in columns that the fit does "
            f"not use. Missing: {counts}."
        )
