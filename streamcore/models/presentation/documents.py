"""Write a regression's coefficients for people: as a long table, in Markdown, or in LaTeX."""

import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from streamcore.display import plain
from streamcore.errors import InputError
from streamcore.filesystem.outputs import check_output, write_text
from streamcore.models.presentation.layout import TextTable, brackets_note, publication_tables
from streamcore.models.presentation.tidy import tidy_columns
from streamcore.models.tables import write_tables
from streamcore.sources import arrow

if TYPE_CHECKING:
    from streamcore.models.regression import Regression

_NUMBER = re.compile(r"[(<]?-?[\d.,]+(e[+-]\d+)?\)?")
_IN_LATEX = {
    **{sign: f"\\{sign}" for sign in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "-": "{-}",
}


def check_document_path(path: str | os.PathLike[str]) -> None:
    """Refuse a file that `write_coefficients` could not write, before the fit."""
    document_suffix(path)
    check_output(path)


def document_suffix(path: str | os.PathLike[str]) -> str:
    """Return the suffix of a table of coefficients, or refuse it."""
    if (suffix := Path(path).suffix.lower()) not in (".csv", ".parquet", ".zarr", *_MARKUP):
        raise InputError(f"{os.fspath(path)} must end in .csv, .md, .tex, .parquet or .zarr.")
    return suffix


def write_coefficients(path: str | os.PathLike[str], result: "Regression") -> None:
    """Write the format that the suffix names. Only Markdown and LaTeX are rounded."""
    if not (markup := _MARKUP.get(document_suffix(path))):
        columns = tidy_columns(result.fits)
        arrays = [
            arrow.from_texts(own)
            if isinstance(own[0], str)
            else arrow.with_nulls(np.array(own, float))
            for own in columns.values()
        ]
        write_tables(path, [pa.Table.from_arrays(arrays, list(columns))])
        return
    parts = [*map(markup, publication_tables(result)), brackets_note(result[0])]
    write_text(path, "\n\n".join(filter(None, parts)) + "\n")


def _markdown(table: TextTable) -> str:
    rows = [table.head or [""] * len(table.body[0]), *table.body, *table.facts]
    cells = [list(map(_in_markdown, row)) for row in rows]
    widths = [max(4, *map(len, column)) for column in zip(*cells, strict=True)]
    is_left = [place < table.labels for place in range(len(widths))]
    cells.insert(
        1,
        [
            ":".ljust(w, "-") if left else ":".rjust(w, "-")
            for w, left in zip(widths, is_left, strict=True)
        ],
    )
    lines = (
        "| "
        + " | ".join(
            c.ljust(w) if left else c.rjust(w)
            for c, w, left in zip(row, widths, is_left, strict=True)
        )
        + " |"
        for row in cells
    )
    return f"**{_in_markdown(table.title)}**\n\n" * bool(table.title) + "\n".join(lines)


def _in_markdown(text: str) -> str:
    """An underscore inside a word is no emphasis. Every other sign that could act is escaped."""
    return re.sub(
        r"[\\`*\[\]<>|~&$!@]|(?<![^\W_])_|_(?![^\W_])|:(?=//)|(?<=www)\.", r"\\\g<0>", plain(text)
    )


def _latex(table: TextTable) -> str:
    """It needs no package."""
    count = len(table.body[0])
    title = rf"\multicolumn{{{count}}}{{l}}{{{_in_latex(table.title)}}} \\"
    lines = [
        rf"\begin{{tabular}}{{{'l' * table.labels}{'r' * (count - table.labels)}}}",
        *[title] * bool(table.title),
    ]
    for rows in filter(None, ([table.head] * bool(table.head), table.body, table.facts)):
        lines += [r"\hline", *(" & ".join(map(_in_latex, row)) + r" \\" for row in rows)]
    return "\n".join([*lines, r"\hline", r"\end{tabular}"])


def _in_latex(text: str) -> str:
    if _NUMBER.fullmatch(text):
        return re.sub("[<-]", r"$\g<0>$", text)
    return "".join(_IN_LATEX.get(sign, sign) for sign in plain(text))


_MARKUP: dict[str, Callable[[TextTable], str]] = {".md": _markdown, ".tex": _latex}
