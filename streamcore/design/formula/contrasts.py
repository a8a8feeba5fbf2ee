"""Choose the cells of each term that get a coefficient: treatment contrasts, with no redundancy.

Describe a cell by the factors that are off their reference in it. It is left out if an earlier
term, with the same numbers, has all of those factors: that term already tells such cells apart.
The cells that remain span what all cells of all terms do. They are R's wherever R's are right.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence

from streamcore.design.expressions.tree import Name
from streamcore.design.formula.variables import Cell, Term


class Contrasts:
    """Those of some terms in order, beside any constant and absorbed columns."""

    def __init__(self, terms: Sequence[Term], has_constant: bool, absorb: Collection[str]) -> None:
        self._earlier: dict[Term, list[set[str]]] = {}
        seen: dict[frozenset[str], list[set[str]]] = {frozenset(): [set()] * has_constant}
        for term in terms:
            own = seen.setdefault(frozenset(number.name for number in term.numbers), [])
            absorbed = [
                {f.name} for f in term.factors if isinstance(f.node, Name) and f.node.name in absorb
            ]
            self._earlier[term] = [*own, *absorbed * (not term.numbers)] if term.factors else []
            own.append({factor.name for factor in term.factors})

    def cells(
        self, term: Term, cells: Iterable[Cell], levels: Mapping[str, Collection[str]] | None = None
    ) -> list[Cell]:
        """Return those of some cells that have a coefficient, the first factor running fastest.

        If a factor's `levels` are given, its reference is among them, and other cells are left out.
        """
        cells, orders = list(cells), []
        for place, factor in enumerate(term.factors):
            own = (levels or {}).get(factor.name) or {cell[place] for cell in cells}
            orders.append({level: rank for rank, level in enumerate(factor.sort(own))})
        kept = {}
        for cell in cells:
            ranks = [order.get(level, -1) for order, level in zip(orders, cell, strict=True)]
            off = {factor.name for factor, rank in zip(term.factors, ranks, strict=True) if rank}
            if -1 not in ranks and not any(off <= earlier for earlier in self._earlier[term]):
                kept[cell] = ranks[::-1]
        return sorted(kept, key=kept.__getitem__)
