"""The facts about one version of a store that a report shows."""

import re
from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streamcore.design.scaling import standardise
from streamcore.linalg.basis import inverse_root
from streamcore.linalg.lewis import lewis_form
from streamcore.linalg.model_matrix import ALL
from streamcore.linalg.moments import moments
from streamcore.linalg.orthonormal import column_norms, orthonormal_basis
from streamcore.linalg.points import Points
from streamcore.linalg.rows import Floats
from streamcore.models.info import Info
from streamcore.sources import arrow
from streamcore.sources.schema import Schema
from streamcore.store.format.snapshot import Snapshot
from streamcore.tree.node import Node, join

_INFLUENTIAL, _ALIKE = 12, 2
_ABSOLUTE = re.compile(r"[/\\]|\w+:[/\\]")


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The coreset's eigenvalues relative to `against`, and any bounds that are proved for them."""

    values: np.ndarray
    bounds: tuple[float, float] | None
    against: str


@dataclass(frozen=True, eq=False)
class ReportData:
    """A store's description, and its root.

    Attributes
    ----------
    name, batch_names
        The names of the store and its batches, without the folders that they are in.
    columns
        For each column its kind, gaps and levels, or its exact mean and spread.
    kept
        How many of the coreset's rows come from each batch.
    leaves, nodes
        The rows in each leaf of each batch; and the runs of batches, by position, that the nodes
        under the root cover.
    influential
        The coreset's most unusual rows: each one's number, batch, weight, score and values.
    """

    name: str
    batch_names: list[str]
    info: Info
    root: Node
    columns: list[dict[str, Any]]
    kept: list[int]
    leaves: list[list[int]]
    nodes: list[tuple[int, int]]
    spectrum: Spectrum | None
    influential: list[dict[str, Any]]

    @classmethod
    def of(cls, head: Snapshot) -> "ReportData":
        """Read a version's root and the nodes under it, and no source."""
        root, plan, info = head.root().node, head.plan, Info.of(head)
        forest = head.forest(plan.arity)
        firsts = np.array([batch.first_row for batch in info.batches])
        order = np.argsort(firsts)
        owner = order[np.searchsorted(firsts[order], root.index, side="right") - 1]
        spectrum, scores = _spectrum_and_scores(head, root)
        batch_names = without_folders([batch.name for batch in info.batches])
        influential = [
            {
                "row": int(root.index[j]),
                "batch": batch_names[owner[j]],
                "weight": float(root.weights[j]),
                "score": float(scores[j]),
                "cells": {}
                if plan.schema.sparse
                else arrow.take(root.table, np.array([j])).to_pylist()[0],
            }
            for j in _most_influential(root, plan.schema, scores)
        ]
        slots = [batch.slot for batch in head.batches]
        spans = ((n * plan.arity**level, (n + 1) * plan.arity**level) for level, n in forest.tops())
        return cls(
            without_folders([head.backend.location])[0],
            batch_names,
            info,
            root,
            _columns(head, root, info),
            np.bincount(owner, minlength=len(firsts)).tolist(),
            [[leaf.rows - leaf.filtered for leaf in head.detail(b).leaves] for b in head.batches],
            [tuple(np.searchsorted(slots, span).tolist()) for span in spans],
            spectrum,
            influential,
        )


def without_folders(names: list[str]) -> list[str]:
    """Cut each absolute path down to the shortest ending that no other has.

    A page is passed on, and should not show where its files are kept.

    >>> without_folders(["/home/a/2024/sales.csv", "/home/a/2025/sales.csv", "/b/x", "day/1"])
    ['2024/sales.csv', '2025/sales.csv', 'x', 'day/1']
    """
    paths = {name: re.findall(r"[^/\\]+", name) for name in names if _ABSOLUTE.match(name)}
    endings = Counter(tuple(parts[j:]) for parts in paths.values() for j in range(len(parts)))

    def shortest(parts: list[str]) -> str:
        own = (j for j in reversed(range(len(parts))) if endings[tuple(parts[j:])] == 1)
        return "/".join(parts[next(own, 0) :])

    return [shortest(paths[name]) if name in paths else name for name in names]


def _most_influential(root: Node, schema: Schema, scores: Floats) -> list[int]:
    """Take the highest scores, but few of any rare level, which would otherwise fill the list."""
    texts, seen, chosen = root.model_matrix(schema).values.texts.values(), Counter[object](), []
    for row in np.argsort(-scores, kind="stable").tolist():
        levels = [
            (n, t.codes[row])
            for n, t in enumerate(texts)
            if (t.codes == t.codes[row]).mean() < 0.05
        ]
        seen.update(levels)
        if all(seen[level] <= _ALIKE for level in levels):
            chosen.append(row)
        if len(chosen) == _INFLUENTIAL:
            break
    return chosen


def _columns(head: Snapshot, root: Node, info: Info) -> list[dict[str, Any]]:
    exact, estimate = (
        root.moments,
        root.model_matrix(head.plan.schema).dense_or_sparse().T @ root.weights,
    )
    spreads = column_norms(exact.factor) / np.sqrt(exact.weight)
    columns: dict[str, dict[str, Any]] = {
        name: {"name": name, "kind": kind, "missing": info.missing.get(name, 0), "levels": []}
        for name, kind in head.plan.schema.kinds.items()
    }
    for j, label in enumerate(root.labels):
        if label.level is not None:
            columns[label.column]["levels"].append((label.level, float(exact.mean[j])))
        else:
            columns[label.column] |= {
                "mean": float(exact.mean[j]),
                "estimate": float(estimate[j] / root.weights.sum()),
                "spread": float(spreads[j]) if exact.has_factor else None,
            }
    return list(columns.values())


def _spectrum_and_scores(head: Snapshot, root: Node) -> tuple[Spectrum | None, Floats]:
    """A row's score is its cost in the Lewis basis, or from the mean, over the average row's."""
    plan, p = head.plan, head.plan.settings.p
    matrix, bounds = root.model_matrix(plan.schema), head.root().certificate.proved
    if plan.settings.purpose:
        scale = plan.settings.scale
        values = standardise(matrix.values, root.weights, scale) if scale else matrix.values
        points = Points.of(replace(matrix, values=values).dense_or_sparse())
        costs = points.squared_distances(points.mean(root.weights)[None])[:, 0] ** (p / 2)
    else:
        below = join([head.load(node) for node in head.forest(plan.arity).cover()], plan)
        rows = below.model_matrix(plan.schema)
        form = lewis_form(rows, below.weights, p, orthonormal_basis(moments(rows, below.weights)))
        squares = matrix.take(ALL).transform(form.basis).quadratic_forms()
        costs = squares ** (p / 2)
    scores = costs * root.weights.sum() / (root.weights @ costs or 1.0)

    if not plan.settings.purpose and p != 2:
        whiten = inverse_root(form.gram)
        coreset_gram = matrix.gram_in(form.basis.then(whiten), root.weights * costs / squares)
        band = (1 - bounds.spectral, 1 + bounds.spectral) if bounds.spectral < np.inf else None
        against = (
            "all rows" if below.is_whole else f"the {len(below):,} rows that it was reduced from"
        )
        return Spectrum(
            np.linalg.eigvalsh(coreset_gram), band, f"{against}, in their Lewis basis"
        ), scores
    if not root.moments.has_factor:
        return None, scores
    coreset_gram = matrix.gram_in(orthonormal_basis(root.moments), root.weights)
    band = None if plan.settings.purpose else (bounds.lower, bounds.upper)
    return Spectrum(np.linalg.eigvalsh(coreset_gram), band, "all rows"), scores
