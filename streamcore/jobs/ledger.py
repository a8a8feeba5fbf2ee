"""A job's record of one model, in a sidecar of the store. These keys are the layout.

`scores` has an entry for each batch, `held` one for each source that waits to be accepted, and
`trace` the coefficients. An entry is written before its batch is committed, and is `pending` until
a run has reported it, so that a kill loses no warning.
"""

import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

from streamcore.errors import StreamcoreError
from streamcore.jobs.deviation import REMEMBERED, deviation
from streamcore.models.scoring import Scorer
from streamcore.models.trace import LONGEST
from streamcore.store.append.sidecars import Body, update_sidecar
from streamcore.store.backends.base import Backend
from streamcore.store.format import sidecars
from streamcore.store.format.snapshot import Snapshot

Entry = dict[str, Any]

OK, UNSCORED, UNUSUAL, HELD, ACCEPTED = "ok", "unscored", "unusual", "held", "accepted"
COUNTS = ("rows", "skipped_rows", "unseen_rows")
# After so many batches in a row have been accepted, the scale is learned from those on.
_NEW_NORMAL = 3
# A pending entry whose batch has not been committed in this time never will be.
_PENDING_SECONDS = 86_400
_LARGEST = 1e300


def ledger_name(owner: str, output: str) -> str:
    """Return the name of the sidecar for one output of a job."""
    return sidecars.name_for(sidecars.SCORES, [owner, output])


class Ledger:
    """The scores of a `scorer`'s model. It starts anew if the model's fits change."""

    def __init__(self, backend: Backend, owner: str, output: str, scorer: Scorer) -> None:
        self._backend, self._name = backend, ledger_name(owner, output)
        self.output, self.scorer = output, scorer
        ends = [[scorer.fits[j]["quantile"] for j in pair] for pair in scorer.intervals]
        self._head = {
            "job": owner,
            "output": output,
            "fits": scorer.fits,
            "columns": list(scorer.model._encoding.kinds),
            "intervals": [
                [scorer.fits[low]["target"], *own]
                for (low, _), own in zip(scorer.intervals, ends, strict=True)
            ],
        }
        self.body = self._or_blank(sidecars.read_sidecar(backend, self._name).body)

    def entry(self, batch: str, sums: Any, earlier: Sequence[Entry] | None = None) -> Entry:
        """Describe a batch's sums, and judge them beside the recorded or some other entries."""
        found = self.scorer.describe(sums)
        # The loss of a perfect fit is only rounding, whose changes mean nothing.
        losses = [
            0.0 if fit["on"] == 1 else fit["mean_loss"] and min(fit["mean_loss"], _LARGEST)
            for fit in found["fits"]
        ]
        entry = {key: found[key] for key in COUNTS} | {
            "batch": batch,
            "mean_loss": _rounded(losses),
            "below": _rounded([fit["below"] for fit in found["fits"]]),
            "coverage": _rounded([one["coverage"] for one in found["intervals"]]),
        }
        return self.judge(entry, self.body["scores"] if earlier is None else earlier)

    def judge(self, entry: Entry, earlier: Sequence[Entry]) -> Entry:
        """Give an entry its deviation from some others."""
        statuses = "".join("a" if one.get("status") == ACCEPTED else "-" for one in earlier)
        last = statuses.rfind("a" * _NEW_NORMAL)
        first = len(statuses[:last].rstrip("a")) if last >= 0 else 0
        known = [one["mean_loss"] for one in earlier[first:] if one["rows"]][-REMEMBERED:]
        powers = [fit["p"] for fit in self.scorer.fits]
        found = (
            deviation(entry["mean_loss"], entry["rows"], known, powers) if entry["rows"] else None
        )
        size, ratio = _rounded([found.size, found.ratio]) if found else (None, None)
        return entry | {"deviation": size, "loss_ratio": ratio, "fit": found and found.fit}

    def update(self, change: Callable[[Body], Body]) -> None:
        """Commit a change, which may be made twice. A store that cannot be written loses it."""

        def changed(body: Body) -> Body:
            body = change(self._or_blank(body))
            return body | {"scores": body["scores"][-LONGEST:]}

        self.body = changed(self.body)
        with suppress(OSError, StreamcoreError):
            self.body = update_sidecar(self._backend, self._name, changed)

    def start_with(self, estimates: Sequence[Entry], is_stored: bool) -> None:
        """Give a ledger that has no scores some to learn its scale from."""

        def change(body: Body) -> Body:
            return body | {"scores": body["scores"] or list(estimates)}

        if is_stored and estimates:
            self.update(change)
        self.body = change(self.body)

    def add(self, source: str, entry: Entry, detail: str) -> None:
        """Record the entry of a batch that is about to be committed."""
        entry = entry | {"detail": detail, "pending": round(time.time())}

        def change(body: Body) -> Body:
            others = [one for one in body["scores"] if one["detail"] != detail]
            held = {name: one for name, one in body["held"].items() if name != source}
            return body | {"scores": [*others, entry], "held": held}

        self.update(change)

    def hold(self, source: str, entry: Entry) -> None:
        """Record that a source waits to be accepted."""
        self.update(lambda body: body | {"held": body["held"] | {source: entry}})

    def pending(self, head: Snapshot) -> list[Entry]:
        """Return the entries of committed batches that no run has reported."""
        names = {batch.detail: batch.name for batch in head.history}
        each = (one for one in self.body["scores"] if one.get("pending") and one["detail"] in names)
        return [one | {"batch": names[one["detail"]]} for one in each]

    def settle(
        self, head: Snapshot, estimates: Sequence[Entry], more: Callable[[Body], Body]
    ) -> None:
        """Mark entries as reported, add estimates, and forget those of batches that never came."""
        batches = {batch.detail: batch for batch in head.history}
        names = {batch.name for batch in head.batches}

        def change(body: Body) -> Body:
            entries = {one["detail"]: one for one in (*body["scores"], *estimates)}
            known = sorted(entries.keys() & batches.keys(), key=lambda d: batches[d].first_row)
            kept = [entries[d] | {"batch": batches[d].name, "pending": None} for d in known]
            # Another run may be about to commit these.
            kept += [
                one
                for detail, one in entries.items()
                if detail not in batches
                and one["batch"] not in names
                and time.time() - (one.get("pending") or 0) < _PENDING_SECONDS
            ]
            return more(body | {"scores": kept})

        if change(self.body) != self.body:
            self.update(change)

    def _or_blank(self, body: Body) -> Body:
        if all(body.get(key) == value for key, value in self._head.items()):
            return body
        return self._head | {"scores": [], "held": body.get("held", {}), "trace": None}


def _rounded(values: Sequence[float | None]) -> list[float | None]:
    return [value and float(f"{value:.7g}") for value in values]
