"""How well a model does on some rows."""

from dataclasses import asdict, dataclass
from typing import Any

from streamcore.models.base import frame
from streamcore.pickling import Picklable


@dataclass(frozen=True, repr=False)
class Scores(Picklable):
    """The scores of all rows, and of each group of them. Shares are of the weight.

    Attributes
    ----------
    rows, skipped_rows, unseen_rows
        The rows that were scored; those with a gap; and those whose prediction the model does not
        determine, such as rows with a new level.
    fits
        For each fit its `target`, `quantile` and `p`; the `loss` and the `mean_loss`; and the
        shares of the rows that lie `below` it and `on` it. A model of whole rows has one, with no
        target and no shares.
    intervals
        For the outermost pair of quantiles, and any pair such as 0.1 and 0.9: the `target`, the
        `lower` and `upper` quantile, the `nominal` share between them, and the `coverage`, which
        is the share that lies between them or on either.
    by, groups
        The column of the groups, or None for batches. Each group has a `name`, and the keys above.
    """

    rows: int
    skipped_rows: int
    unseen_rows: int
    fits: list[dict[str, Any]]
    intervals: list[dict[str, Any]]
    by: str | None
    groups: list[dict[str, Any]]

    @property
    def loss(self) -> float:
        """The loss of the only fit."""
        if len(self.fits) > 1:
            raise AttributeError(f"There are {len(self.fits)} fits. Use .fits[i]['loss'].")
        return float(self.fits[0]["loss"])

    def to_dict(self) -> dict[str, Any]:
        """Return what ``--json`` prints."""
        return asdict(self)

    def to_pandas(self) -> Any:
        """Return a row for each group and fit."""
        name = self.by or "batch"
        return frame(
            [{name: g["name"], "rows": g["rows"]} | f for g in self.groups for f in g["fits"]]
        )

    def __repr__(self) -> str:
        losses = ", ".join(f"{fit['mean_loss']:.6g}" for fit in self.fits if self.rows)
        return f"Scores({self.rows:,} rows in {len(self.groups):,} groups, mean loss {losses})"
