"""Read a hypothesis about some fits' coefficients, and test it."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from streamcore.design.constraints import read_relations
from streamcore.design.expressions.tree import Call
from streamcore.design.formula.notation import parse_formula
from streamcore.design.formula.variables import FACTORS, variable_name
from streamcore.design.terms import Terms
from streamcore.errors import InputError, listing, unknown, warn
from streamcore.linalg.rows import Floats
from streamcore.models.fit import Fit
from streamcore.regression.inference.covariance import joint_covariance

_EQUAL_SLOPES = re.compile(r"(?:equal[ _-]?)?slopes(?:\s*:\s*(.+)|\s+of\s+(.+))?", re.I | re.S)
_NOTHING = dict.fromkeys(("statistic", "df", "denominator_df", "p_value"))


class Hypothesis(NamedTuple):
    """``matrix @ beta = values`` in each fit or, if it `is_across`, the same in all quantiles.

    If it `is_term`, each row is one coefficient, and those that have no error may be left out.
    """

    matrix: Floats
    values: Floats
    is_term: bool
    is_across: bool = False


def read_hypothesis(text: str, terms: Terms, quantiles: int) -> Hypothesis:
    """Read the name of a term, some linear restrictions, or "equal slopes"."""
    names, text = terms.names, text.strip()
    if (own := _coefficients_of(text, terms)) is not None:
        return _each_is_zero(own, names)
    if equal := _EQUAL_SLOPES.fullmatch(text):
        if quantiles < 2:
            raise InputError(f"The test {text!r} compares quantiles, so it needs two or more.")
        which = equal[1] or equal[2]
        if (own := _coefficients_of(which, terms) if which else names[terms.intercept :]) is None:
            raise unknown("term", which, terms.by_term, f"the test {text!r}")
        return _each_is_zero(own, names)._replace(is_across=True)
    if not re.search("[=<>]", text):
        raise unknown("term", text, [*terms.by_term, "equal slopes"], "the test")
    rows, lows, highs = map(np.array, zip(*read_relations(names, text, "test"), strict=True))
    if (lows != highs).any():
        raise InputError(f"The test {text!r} must have only =. A Wald test has two sides.")
    both = np.column_stack([rows, lows])
    if not rows.any(axis=1).all() or np.linalg.matrix_rank(both) > np.linalg.matrix_rank(rows):
        raise InputError(
            f"The test {text!r} contradicts itself, or says nothing of any coefficient."
        )
    return Hypothesis(rows, lows, is_term=False)


def wald_tests(fits: Sequence[Fit], texts: Sequence[str]) -> list[dict[str, Any]]:
    """Test each hypothesis in each fit, or across the quantiles of each group and target."""
    found, problems = [], dict[str, list[str]]()
    for text in texts:
        for _, run in groupby(fits, lambda fit: (fit.group, fit.target)):
            for own, result, problem in _results(list(run), text):
                where = {
                    "target": own[0].target,
                    "quantile": own[0].quantile if len(own) == 1 else None,
                }
                found.append({"test": text, **where, "group": own[0].group, **result})
                problems.setdefault(text, []).extend(filter(None, [problem]))
    for text, troubles in problems.items():
        if troubles:
            warn(
                f"The test {text!r} {troubles[0]}."
                + f" Such trouble arises {len(troubles):,} times." * (len(troubles) > 1)
            )
    return found


def _results(fits: list[Fit], text: str) -> Iterator[tuple[list[Fit], dict[str, Any], str]]:
    """A group may lack a coefficient that others have."""
    try:
        hypothesis = read_hypothesis(text, fits[0]._terms, len(fits))
    except InputError as error:
        if fits[0].group is None:
            raise
        yield fits, _NOTHING, f"cannot be made in a group: {str(error).rstrip('.')}"
        return
    for own in [fits] if hypothesis.is_across else [[fit] for fit in fits]:
        yield own, *_test(own, hypothesis)


def _test(fits: list[Fit], hypothesis: Hypothesis) -> tuple[dict[str, Any], str]:
    from streamcore.regression.inference.trust import has_few_clusters
    from streamcore.regression.inference.wald import wald_test

    covariances = [fit._covariance for fit in fits if fit._covariance]
    if len(covariances) < len(fits):
        return _NOTHING, "cannot be made without standard errors"
    names, matrix, values = (
        np.array(list(fits[0].coefficients)),
        hypothesis.matrix,
        hypothesis.values,
    )
    lacks = np.any(
        [[e is None for e in (fit.standard_errors or {}).values()] for fit in fits], axis=0
    )
    lacking = names[lacks & matrix.any(axis=0)].tolist()
    if lacking and not (hypothesis.is_term and matrix[:, ~lacks].any()):
        return _NOTHING, f"cannot be made, since {listing(lacking)} has no standard error"
    matrix, values = matrix[is_kept := ~matrix[:, lacks].any(axis=1)], values[is_kept]
    used = np.flatnonzero(matrix.any(axis=0))
    own = [one.take(used) for one in covariances]
    covariance, matrix = (
        joint_covariance(own, [fit.quantile or 0.5 for fit in fits]),
        matrix[:, used],
    )
    if hypothesis.is_across:
        matrix = np.kron(np.diff(np.eye(len(fits)), axis=0), matrix).astype(float)
        values = np.zeros(len(matrix))
    if np.isnan(covariance).any():
        return (
            _NOTHING,
            "needs the covariance across quantiles, for which there are too many coefficients",
        )
    beta = np.concatenate([np.array(list(fit.coefficients.values()))[used] for fit in fits])
    degrees = np.concatenate([one.degrees_of_freedom for one in own])
    denominator = _denominator(degrees, hypothesis.is_across, fits[0].clusters)
    if not (result := wald_test(matrix, matrix @ beta - values, covariance, denominator)):
        return _NOTHING, "has more restrictions than the rows or clusters can tell apart"
    clusters = fits[0].clusters
    if clusters and has_few_clusters(
        np.array(clusters), clusters, np.array(denominator), result.df
    ):
        return _NOTHING, (
            f"has {result.df:,} restrictions, and with only {clusters:,} clusters it would reject "
            "true hypotheses too often. Test fewer at once"
        )
    unsupported = set(lacking) - {group[-1] for group in fits[0].dependent}
    left_out = f"leaves out {listing(sorted(unsupported))}, for want of a standard error"
    return result._asdict(), left_out * bool(unsupported)


def _denominator(degrees: Floats, is_across: bool, clusters: int | None) -> float:
    """Return the harmonic mean of the tested coefficients' degrees of freedom.

    Across quantiles they add up, since each has its own density, but not beyond the clusters'.
    """
    mean = float(1 / np.mean(1 / degrees))
    return min(mean * len(degrees), clusters - 1.0 if clusters else np.inf) if is_across else mean


def _coefficients_of(text: str, terms: Terms) -> list[str] | None:
    """Return those of a coefficient's name, a term or a sum of terms, if the text is one."""
    if text in terms.by_term:
        return list(map(str, terms.by_term[text]))
    if text in terms.names:
        return [text]
    with suppress(InputError, KeyError):
        known = (
            {frozenset(v.name for v in t.variables): t.name for t in terms.formula.terms}
            if terms.formula
            else {frozenset([name]): name for name in terms.by_term}
        )
        found: list[str] = []
        for term in parse_formula(f"y ~ {text}").terms:
            inner = [
                v.arguments[0]
                if isinstance(v, Call) and v.function in FACTORS and v.arguments
                else v
                for v in term
            ]
            spellings = [{variable_name(v), f"C({v})"} for v in inner]
            key = next(
                k
                for k in [*known, None]
                if k is None or (len(k) == len(term) and all(k & own for own in spellings))
            )
            found += map(str, terms.by_term[known[key or frozenset()]])
        return found or None
    return None


def _each_is_zero(own: Sequence[str], names: Sequence[str]) -> Hypothesis:
    if not own:
        raise InputError("There is nothing to test: the term has no coefficient.")
    matrix = np.array([[float(name == one) for name in names] for one in own])
    return Hypothesis(matrix, np.zeros(len(own)), is_term=True)
