"""An opened source that is no store."""

from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any

from streamcore.execution.runtime import Runtime
from streamcore.fitting.building import build_coreset
from streamcore.fitting.dataset import Dataset
from streamcore.options import names
from streamcore.sources.opening import OpenedSource
from streamcore.tree.settings import Settings

#: The options that ask for a coreset.
OF_CORESET = ("size", "eps", "method")


@dataclass(frozen=True, eq=False)
class PlainSource:
    """An opened source that is no store, and the settings that the user has `given` for it.

    `cleanup` removes any temporary copy of its rows.
    """

    opened: OpenedSource
    given: dict[str, Any]
    runtime: Runtime
    cleanup: ExitStack = field(default_factory=ExitStack)

    def settings(self, wanted: dict[str, Any]) -> Settings:
        """The `wanted` columns to `exclude` add to the user's; any other setting gives way."""
        given, defaults = dict(self.given), {k: v for k, v in wanted.items() if v is not None}
        given["exclude"] = (*names(given.get("exclude")), *defaults.get("exclude", ()))
        if "eps" in given:
            defaults.pop("method", None)
        return Settings(**defaults | given)

    def summarise(self, wanted: dict[str, Any]) -> Dataset:
        """Build a coreset."""
        core = build_coreset(self.opened, self.settings(wanted), self.runtime, measure=False)
        dataset = Dataset.of(core, self.runtime)
        dataset.passes.rows_read = dataset.count + (dataset.skipped or 0)
        return dataset
