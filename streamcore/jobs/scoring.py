"""Score each new batch with the models from before it. Warn of an unusual one, or hold it back."""

import shlex
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from streamcore.design.filters import Filter, filter_columns
from streamcore.display import figure, fit_title
from streamcore.errors import InputError, StreamcoreError, warn
from streamcore.execution.passes import Passes
from streamcore.execution.runtime import Runtime
from streamcore.fitting.table import Table
from streamcore.jobs.definition import HOLD, OFF, Job
from streamcore.jobs.deviation import REMEMBERED
from streamcore.jobs.ledger import ACCEPTED, COUNTS, HELD, OK, UNSCORED, UNUSUAL, Entry, Ledger
from streamcore.models.loading import load_model
from streamcore.models.regression import Regression
from streamcore.models.scoring import Scorer, can_score
from streamcore.models.trace import extend_trace
from streamcore.sources.source import Source
from streamcore.sources.values import Values
from streamcore.store.append.sidecars import Body
from streamcore.store.backends.base import Backend
from streamcore.store.format import sidecars
from streamcore.store.format.records import Batch
from streamcore.store.format.snapshot import Snapshot
from streamcore.tree.forest import Stored
from streamcore.tree.memory import estimate_pass

# A batch that had no model before it is judged beside at least so many others.
_FEWEST_OTHERS = 3


class Scoring:
    """The scoring of one run. Sources in `accepted` are never held, and a dry run writes nothing.

    `reports` has the score of each batch and model, as the log gives it, and `held` the sources.
    """

    def __init__(
        self, job: Job, backend: Backend, runtime: Runtime, accepted: Collection[str], dry_run: bool
    ) -> None:
        self._job, self._backend, self._runtime = job, backend, runtime
        self._accepted, self._dry_run = accepted, dry_run
        self._entries: dict[object, Entry] = {}
        self._held: dict[str, list[dict[str, Any]]] = {}
        self._reports: list[dict[str, Any]] = []
        self._filters = {job.shown(one.path): one.arguments.get("where") for one in job.models}
        self._before: list[Ledger] | None = None

    @property
    def held(self) -> list[str]:
        """The sources that wait to be accepted."""
        return list(self._held)

    @property
    def reports(self) -> list[dict[str, Any]]:
        """The score of each new or held batch by each model."""
        return [*self._reports, *(report for own in self._held.values() for report in own)]

    def gate(
        self, head: Snapshot, name: str, source: Source, read: Callable[[], Batch | None]
    ) -> Batch | None:
        """Score the new rows of a source, and then have them read, unless they are held back."""
        job, scored, problems = self._job, list[tuple[Ledger, Entry]](), []
        for ledger in self._ledgers_before(head):
            try:
                scored.append((ledger, self._score(ledger, head, name, source)))
            except InputError as error:
                problems.append(f"{name} has no score by {ledger.output}: {error}")
        unusual = [(ledger, entry) for ledger, entry in scored if self._is_unusual(entry)]
        if job.action == HOLD and name not in self._accepted:
            for ledger, entry in () if self._dry_run else unusual:
                ledger.hold(name, entry | {"stamps": _stamps(source), "fits": ledger.scorer.fits})
            lost = self._still_held(name, source, [ledger.output for ledger, _ in scored])
            if unusual or lost:
                self._held[name] = [_report(ledger, e | {"status": HELD}) for ledger, e in scored]
                why = self._reason(*unusual[0]) if unusual else f"{lost} found it unusual."
                accept = f"streamcore run {shlex.quote(job.path.name)} --accept {shlex.quote(name)}"
                raise InputError(
                    f"{name} is held back: {why} Correct it or, if it is right, take it in with "
                    f"`{accept}`."
                )
        batch = read()
        for problem in problems if batch else ():
            warn(problem)
        for ledger, entry in scored:
            beyond = ACCEPTED if name in self._accepted else UNUSUAL
            entry["status"] = (
                beyond if self._is_unusual(entry) else OK if entry["rows"] else UNSCORED
            )
            if self._dry_run:
                self._reports.append(_report(ledger, entry))
            elif batch:
                ledger.add(name, entry, batch.detail)
        return batch

    def report_new(self, head: Snapshot) -> None:
        """Report the batches that were scored, by this run or by one that was killed."""
        for ledger in self._ledgers_before(head):
            for entry in ledger.pending(head):
                self._tell(ledger, entry)

    def record_models(self, head: Snapshot, appended: Collection[str]) -> None:
        """Add the present models' coefficients, and estimate the scores that batches lack."""
        for ledger in self._ledgers():
            estimates = self._estimates(ledger, head)
            for entry in (entry for entry in estimates if entry["batch"] in appended):
                self._tell(ledger, entry)
            ledger.settle(head, estimates, partial(self._finish, ledger, head))

    def _finish(self, ledger: Ledger, head: Snapshot, body: Body) -> Body:
        """Extend the trace, and forget the held sources that are no longer waiting."""
        model, trace = ledger.scorer.model, body["trace"]
        if isinstance(model, Regression) and head.batches:
            trace = extend_trace(trace, model, head.batches)
        names = {batch.name for batch in head.batches}
        held = {
            name: entry
            for name, entry in body["held"].items()
            if name in self._held or (name not in names and self._job.action == HOLD)
        }
        return body | {"trace": trace, "held": held}

    def _ledgers_before(self, head: Snapshot) -> list[Ledger]:
        """Return those of the models as the run found them, each with a scale to judge by."""
        if self._before is None:
            self._before = self._ledgers() if head.manifest.plan else []
            for ledger in (one for one in self._before if not one.body["scores"]):
                ledger.start_with(self._estimates(ledger, head), is_stored=not self._dry_run)
        return self._before

    def _ledgers(self) -> list[Ledger]:
        job, found = self._job, []
        for output in job.models if job.action != OFF else ():
            with suppress(OSError, StreamcoreError):
                if can_score(model := load_model(output.path)):
                    found.append(
                        Ledger(self._backend, job.owner, job.shown(output.path), Scorer(model))
                    )
        return found

    def _score(self, ledger: Ledger, head: Snapshot, name: str, source: Source) -> Entry:
        """Judge a held source first by the rows that were held, which later ones would dilute.

        If it is unchanged, only a higher limit or a far better score lets it in.
        """
        if waiting := ledger.body["held"].get(name):
            part, limit = source.parts[0], self._job.limit
            stop = part.start + sum(waiting[key] for key in COUNTS)
            held = replace(source, parts=[replace(part, stop=min(stop, part.stop or stop))])
            # A text file that has become shorter is an error here, and is judged whole.
            with suppress(InputError):
                if self._is_unusual(entry := self._measure(ledger, head, name, held)):
                    return entry
                is_same = (waiting["stamps"], waiting["fits"]) == (
                    _stamps(source),
                    ledger.scorer.fits,
                )
                if is_same and self._is_unusual(waiting) and (entry["deviation"] or 0) > limit / 2:
                    return {key: waiting.get(key, own) for key, own in entry.items()}
        return self._measure(ledger, head, name, source)

    def _is_unusual(self, entry: Entry) -> bool:
        return bool((entry["deviation"] or 0) > self._job.limit)

    def _measure(self, ledger: Ledger, head: Snapshot, name: str, source: Source) -> Entry:
        """Score some rows. If most have a level that the model never saw, guess its effect.

        A run that loses a race decides again, and does not read again.
        """
        key = (ledger, name, *((part.start, part.stop) for part in source.parts))
        if key not in self._entries:
            plan = replace(head.plan, schema=source.schema)
            passes = Passes(lambda: [source], partial(estimate_pass, plan), self._runtime)
            if where := self._filters[ledger.output]:
                table = Table(name, plan, passes, list, lambda: source.parts[-1].reader)
                passes = table.filtered(where).passes
            entry = ledger.entry(name, ledger.scorer.run(passes, source.schema).get(""))
            if (unseen := entry["unseen_rows"]) > entry["rows"]:
                sums = replace(ledger.scorer, guesses=True).run(passes, source.schema)[""]
                entry = ledger.entry(name, sums) | {"guessed_rows": unseen}
            self._entries[key] = entry
        return dict(self._entries[key])

    def _still_held(self, name: str, source: Source, scored: Collection[str]) -> str | None:
        """Return the model that held an unchanged source back, if it cannot score it now."""
        for sidecar in sidecars.read_sidecars(self._backend, sidecars.SCORES):
            body = sidecar.body
            if body.get("job") == self._job.owner and body["output"] not in scored:
                waiting = body["held"].get(name)
                if waiting and waiting["stamps"] == _stamps(source) and self._is_unusual(waiting):
                    return str(body["output"])
        return None

    def _estimates(self, ledger: Ledger, head: Snapshot) -> list[Entry]:
        """Score the coresets of the last batches that have no score, as those of a first run."""
        scorer, entries = ledger.scorer, ledger.body["scores"]
        known = {one["detail"] for one in entries if one["rows"] or one.get("estimated")}
        lacking = [b for b in head.batches[-REMEMBERED:] if b.rows and b.detail not in known]
        kinds, found = head.plan.schema.kinds if lacking else {}, []
        needed = scorer.inputs
        if any(
            (kinds.get(n, "") == "text") != (needed.get(n) == "text") or n not in kinds
            for n in needed
        ):
            return []
        where = None
        if lacking and (text := self._filters[ledger.output]):
            try:
                own = {name: kinds[name] for name in filter_columns(text, kinds)}
            except InputError:
                return []
            where = Filter.of(text, own, head.plan.schema.declared)
        for batch in lacking:
            node = head.load(Stored(batch.node or ""))
            if not len(node):
                continue
            values = Values.of(node.table, kinds)
            kept = np.flatnonzero(where.matches(values)) if where else np.arange(len(node))
            sums = scorer.terms(values.take(kept), node.weights[kept]).sum(axis=1)
            sums[[0, 2]] *= batch.rows / len(node)
            entry = ledger.entry(batch.name, sums, ())
            found.append(entry | {"detail": batch.detail, "estimated": True, "status": OK})
        every = [*(one for one in entries if one["detail"] in known), *found]
        for place, entry in enumerate(found if len(every) > _FEWEST_OTHERS else ()):
            entry = ledger.judge(entry, [one for one in every if one["detail"] != entry["detail"]])
            found[place] = entry | {"status": UNUSUAL if self._is_unusual(entry) else OK}
        return found

    def _tell(self, ledger: Ledger, entry: Entry) -> None:
        self._reports.append(_report(ledger, entry))
        if entry["status"] == UNUSUAL:
            warn(f"{entry['batch']} is unusual, and is in the store: {self._reason(ledger, entry)}")

    def _reason(self, ledger: Ledger, entry: Entry) -> str:
        fit = ledger.scorer.fits[entry["fit"]]
        return (
            f"its mean loss under {ledger.output} ({fit_title(**fit)}) is "
            f"{figure(entry['loss_ratio'], 3)} times the usual. That is a deviation of "
            f"{entry['deviation']:.1f}, and the limit is {self._job.limit:g}."
        )


def _stamps(source: Source) -> list[str | None]:
    return [part.reader.stamp(part.start, part.stop) for part in source.parts]


def _report(ledger: Ledger, entry: Entry) -> dict[str, Any]:
    """Return an entry as the log has it."""
    fits = zip(ledger.scorer.fits, entry["mean_loss"], entry["below"], strict=True)
    intervals = zip(ledger.body["intervals"], entry["coverage"], strict=True)
    plain = (*COUNTS, "deviation", "loss_ratio", "status")
    return {
        "batch": entry["batch"],
        "model": ledger.output,
        **{key: entry[key] for key in plain},
        "guessed_rows": entry.get("guessed_rows", 0),
        "estimated": entry.get("estimated", False),
        "fits": [fit | {"mean_loss": loss, "below": below} for fit, loss, below in fits],
        "intervals": [
            {"target": target, "lower": lower, "upper": upper, "coverage": coverage}
            for (target, lower, upper), coverage in intervals
        ],
    }
