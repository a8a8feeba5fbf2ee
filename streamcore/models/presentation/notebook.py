"""Results and stores as HTML tables, for a notebook. The user's text is always escaped."""

from collections.abc import Iterable, Sequence
from html import escape
from typing import TYPE_CHECKING, Any

from streamcore.display import figure, plain
from streamcore.models.presentation.layout import TextTable, brackets_note, publication_tables
from streamcore.models.regression import Regression

if TYPE_CHECKING:
    from streamcore.models.base import Model
    from streamcore.models.info import Info

_MOST_ROWS, _MOST_COLUMNS = 60, 24
_CELL = "padding: 2px 10px; text-align: {}"


def model_html(model: "Model") -> str:
    """Show a regression's coefficients, or any other model's numbers and loss."""
    if isinstance(model, Regression):
        where = f", where {model.where}" if model.where else ""
        caveats = dict.fromkeys(
            caveat for fit in model.fits[:1] for caveat in fit._caveats if not fit.group
        )
        notes = [brackets_note(model[0]), *caveats]
        return _page(f"{model.formula or 'Regression'}{where}", publication_tables(model), notes)
    own: Any = model
    head, rows = model._numbers()
    facts = [
        [f"loss on {own.loss_on}", own.loss],
        ["rows", own.rows],
        ["skipped rows", own.skipped_rows],
    ]
    by_rank = [_table(*own._loss_by_rank())] if getattr(own, "losses", None) else []
    return _page(type(model).__name__, [_table(head, rows), *by_rank, _table([], facts)], [])


def info_html(info: "Info") -> str:
    """Show a store's counts and columns, and its last batches."""
    facts: list[Sequence[object]] = [
        ["rows", info.rows],
        ["skipped rows", info.skipped_rows],
        ["coreset rows", info.coreset_rows],
        ["columns", ", ".join(info.columns[:30]) + ", ..." * (len(info.columns) > 30)],
        *(["where", text] for text in filter(None, [info.settings.get("where")])),
        ["batches", len(info.batches)],
        *(["tracked", fit.name] for fit in info.tracked),
    ]
    batches = [[one.name, one.rows, one.skipped_rows, one.time] for one in info.batches[-10:]]
    title = "The last 10 batches" * (len(info.batches) > 10)
    tables = [
        _table([], facts, labels=2),
        _table(["batch", "rows", "skipped", "appended"], batches, title=title),
    ]
    return _page(f"Store, version {info.version}", tables[: 1 + bool(batches)], [])


def _table(head: Sequence[str], rows: Iterable[Sequence[object]], **more: Any) -> TextTable:
    return TextTable(list(head), [list(map(figure, row)) for row in rows], **more)


def _page(title: str, tables: Sequence[TextTable], notes: Sequence[str]) -> str:
    parts = [
        f"<p><b>{_text(title)}</b></p>",
        *map(_html, tables),
        *(f"<p><small>{_text(n)}</small></p>" for n in notes if n),
    ]
    # Those classes keep a notebook from setting text between dollar signs as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _html(table: TextTable) -> str:
    def line(row: Sequence[str], tag: str = "td", style: str = "") -> str:
        cells = (
            f'<{tag} style="{_CELL.format("left" if place < table.labels else "right")}{style}">'
            f"{_text(cell)}</{tag}>"
            for place, cell in enumerate(
                [*row[:_MOST_COLUMNS], *["..."] * (len(row) > _MOST_COLUMNS)]
            )
        )
        return f"<tr>{''.join(cells)}</tr>"

    head = f"<thead>{line(table.head, 'th')}</thead>" if table.head else ""
    body = [line(row) for row in table.body[:_MOST_ROWS]]
    if (more := len(table.body) - _MOST_ROWS) > 0:
        body.append(line([f"and {more:,} more lines"]))
    body += [
        line(row, style="; border-top: 1px solid #aaa" * (row is table.facts[0]))
        for row in table.facts
    ]
    caption = f'<caption style="text-align: left">{_text(table.title)}</caption>' * bool(
        table.title
    )
    return (
        '<table style="border-collapse: collapse; margin: 0 0 10px">'
        f"{caption}{head}<tbody>{''.join(body)}</tbody></table>"
    )


def _text(text: str) -> str:
    return escape(plain(text))
