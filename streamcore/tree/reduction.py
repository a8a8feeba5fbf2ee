"""Make a leaf, an inner node or the root: the one place where the tree calls a reducer."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import xxhash

from streamcore.design.labels import labels_of
from streamcore.design.limits import check_levels, check_width
from streamcore.design.matrix import EncodedMatrix
from streamcore.design.scaling import standardise
from streamcore.linalg.model_matrix import ALL
from streamcore.linalg.moments import Moments, first_moments, moments
from streamcore.linalg.points import Points
from streamcore.linalg.rows import Floats, Index
from streamcore.reducers.certificate import Certificate, certify, meets, unproved_certificate
from streamcore.reducers.contract import EXACT, Request, Selection
from streamcore.reducers.registry import METHODS, reduce_rows
from streamcore.reducers.sampling_error import Sample
from streamcore.sources import arrow
from streamcore.sources.leaf import Leaf
from streamcore.tree.memory import reserve_for_levels
from streamcore.tree.node import Node, join
from streamcore.tree.settings import Plan, Settings

# How often a root may double in search of `eps`.
_DOUBLINGS = 2


@dataclass(frozen=True, eq=False)
class Root:
    """The node that answers questions, with what is known of its error."""

    node: Node
    certificate: Certificate
    digest: str


def leaf_node(leaf: Leaf, plan: Plan) -> Node:
    """Reduce a leaf. Its rows are numbered within their batch."""
    settings, values = plan.settings, leaf.values
    check_levels({name: text.present() for name, text in values.texts.items()}, len(values))
    labels = labels_of(values, plan.schema.names)
    check_width(labels, not settings.purpose)
    settings.check_size(len(labels))
    matrix = EncodedMatrix(values, labels)
    with reserve_for_levels(plan, matrix, plan.leaf_size(len(labels), leaf.number)):
        return _leaf_node(leaf, matrix, plan)


def _leaf_node(leaf: Leaf, matrix: EncodedMatrix, plan: Plan) -> Node:
    settings, values, width = plan.settings, leaf.values, matrix.shape[1]
    weights = np.ones(len(values)) if leaf.weights is None else leaf.weights
    if plan.settings.keeps_factor(width) and not values.is_sparse:
        exact = moments(matrix, leaf.weights)
    elif settings.purpose:
        exact = first_moments(matrix.dense_or_sparse(), weights)
    else:
        exact = first_moments(matrix.take(ALL), weights)
    seed = _seed(settings.seed, np.array([leaf.number]), exact.mean)
    request = Request(settings.p, plan.leaf_size(width, leaf.number), seed)
    chosen = _select(matrix, weights, settings, request, exact)
    table, positions = leaf.originals(chosen.index)
    index = positions + leaf.number * plan.leaf_rows
    return Node(table, index, chosen.weights, tuple(matrix.labels), exact, chosen.bounds)


def inner_node(children: Sequence[Node], plan: Plan, number: int = 0) -> Node:
    """Merge nodes, and reduce the result unless it already fits.

    `number` is its place on a level of a batch. A node that may come to stand alone has none.
    """
    merged = join(children, plan)
    return reduce_to(merged, plan, plan.inner_size(len(merged.labels), number))


def reduce_to(node: Node, plan: Plan, size: int) -> Node:
    """Reduce a node that is not the root, unless it already fits."""
    if len(node) <= size:
        return node
    matrix = node.model_matrix(plan.schema)
    with reserve_for_levels(plan, matrix, size, len(node)):
        return _reduce(node, matrix, plan, size, final=False)


def root_of(nodes: Sequence[Node], plan: Plan, measure: bool = True) -> Root:
    """Merge nodes, reduce the result with the most care, and certify it.

    A root that nobody will see needs no certificate.
    """
    settings, merged = plan.settings, join(nodes, plan)
    matrix, width = merged.model_matrix(plan.schema), len(merged.labels)
    size = plan.root_size(width)
    settings.check_size(width)
    with reserve_for_levels(plan, matrix, size, len(merged)):
        if settings.purpose or not (measure or settings.eps):
            node = _reduce(merged, matrix, plan, size, final=True)
            certificate = unproved_certificate(settings.method, settings.p, node.bounds)
            return Root(node, certificate, node.digest(plan.schema))
        return _certified_root(merged, matrix, plan, size, as_sample(nodes, matrix, plan))


def as_sample(nodes: Sequence[Node], matrix: EncodedMatrix, plan: Plan) -> Sample:
    """Describe how the rows of some nodes, which `matrix` has in order, were chosen."""
    return Sample(
        rows=matrix,
        weights=np.concatenate([node.weights for node in nodes]),
        parts=[(len(node), node.is_whole) for node in nodes],
        is_weighted=plan.schema.weights is not None,
        is_balanced=METHODS[plan.settings.method].is_balanced,
        span=sum(int(np.ptp(node.index)) + 1 for node in nodes if len(node)),
        leaf_rows=plan.leaf_rows,
    )


def _certified_root(
    merged: Node, matrix: EncodedMatrix, plan: Plan, size: int, reference: Sample
) -> Root:
    settings = plan.settings
    for doubling in range(_DOUBLINGS + 1):
        node = _reduce(merged, matrix, plan, size << doubling, final=True)
        certificate = certify(
            settings.method,
            settings.p,
            node.bounds,
            node.model_matrix(plan.schema),
            node.weights,
            node.moments,
            reference,
        )
        if settings.eps is None or meets(certificate, settings.eps) or node is merged:
            break
    return Root(node, certificate, node.digest(plan.schema))


def _reduce(node: Node, matrix: EncodedMatrix, plan: Plan, size: int, final: bool) -> Node:
    if len(node) <= size:
        return node
    settings = plan.settings
    request = Request(
        settings.p, size, _seed(settings.seed, node.weights, node.moments.mean), final
    )
    chosen = _select(matrix, node.weights, settings, request)
    table, index = arrow.take(node.table, chosen.index), node.index[chosen.index]
    bounds = node.bounds.then(chosen.bounds)
    return Node(table, index, chosen.weights, node.labels, node.moments, bounds)


def _select(
    matrix: EncodedMatrix,
    weights: Floats,
    settings: Settings,
    request: Request,
    held: Moments | None = None,
) -> Selection:
    """Choose rows for the settings' purpose. `held` are their moments, if these are known."""
    if len(weights) <= request.size:
        return Selection(np.arange(len(weights)), weights, EXACT)
    if settings.purpose:
        request = replace(request, k=settings.k or 1)
        if settings.scale:
            values = standardise(matrix.values, weights, settings.scale)
            # The usual seed comes from the means, and would change with the units.
            peaks = np.ravel(values.numbers.argmax(axis=0))
            seed = _seed(settings.seed, np.array([len(weights)]), peaks)
            matrix, request = replace(matrix, values=values), replace(request, seed=seed)
        return settings.purpose.select(
            settings.method, Points.of(matrix.dense_or_sparse()), weights, request
        )
    if held is None:
        is_blind = METHODS[settings.method].ignores_rows
        held = first_moments(matrix.take(ALL), weights) if is_blind else moments(matrix, weights)
    return reduce_rows(settings.method, matrix, weights, held, request)


def _seed(seed: int, place: Index | Floats, content: Index | Floats) -> int:
    """Give each node its own seed, so that the samples of siblings are independent."""
    return xxhash.xxh3_64_intdigest(b"%d" % seed + place.tobytes() + content.tobytes())
