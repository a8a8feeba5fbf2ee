"""What the user allows an append to do with a source, and what is decided for it."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from streamcore.sources.source import Part
from streamcore.store.append.fingerprints import IngestedRange
from streamcore.store.format.records import Batch

NO_ROWS = "it has no rows"


@dataclass(frozen=True, kw_only=True)
class Policy:
    """How to treat a source.

    Attributes
    ----------
    name
        The name that the user gave its batch.
    replace
        Swap the batch of that name, and any whose rows have changed.
    revive
        Take a file that is named on its own in again, if all its rows were dropped by name.
    may_repeat
        Add rows though the store has them under another path.
    """

    name: str | None = None
    replace: bool = False
    revive: bool = True
    may_repeat: bool = False

    @property
    def how_to_replace(self) -> str:
        """The advice for a source that has changed. Only a job never revives."""
        return "use --replace" if self.revive else "set replace = true in the job"


@dataclass
class Decision:
    """The rows to read as one batch, the batches that it replaces, and why others are left.

    `renewed` are the files whose dropped ranges no longer count. `notes` are warnings to give if
    it is carried out.
    """

    parts: list[Part] = field(default_factory=list)
    replaces: list[Batch] = field(default_factory=list)
    renewed: set[str] = field(default_factory=set)
    reason: str = ""
    notes: list[str] = field(default_factory=list)

    def swap(self, taken: Sequence[IngestedRange], *parts: Part) -> None:
        """Forget all that was taken from some files, and read these parts."""
        self.replaces += [one.batch for one in taken if one.batch.node]
        self.renewed.update(one.origin.location or "" for one in taken)
        self.parts += parts
