"""Options that several commands share. Each has the name of its Python argument."""

import csv
from collections.abc import Callable
from typing import Any, TypeVar

import click

F = TypeVar("F", bound=Callable[..., Any])


class Listed(click.ParamType):
    """Values separated by commas. Double quotes protect a comma inside one."""

    def __init__(self, item: click.ParamType, name: str) -> None:
        self._item, self.name = item, name

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        """Split, and convert each value."""
        if not isinstance(value, str):
            return value
        try:
            items = next(csv.reader([value], skipinitialspace=True), [])
        except csv.Error:
            self.fail("Put double quotes around a value that has a line break.", param, ctx)
        return tuple(self._item.convert(item, param, ctx) for item in items)


class Bound(click.ParamType):
    """``name=low:high``, where either side may be left empty."""

    name = "name=low:high"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        """Return the name and the two sides."""
        name, _, sides = value.rpartition("=")
        if not name or sides.count(":") != 1:
            self.fail(f"{value!r} is not like area=0:5, area=0: or area=:5.", param, ctx)
        ends = [click.FLOAT.convert(end, param, ctx) if end else None for end in sides.split(":")]
        return name, tuple(ends)


class NumberOrRange(click.ParamType):
    """A number, or the text ``first:last:step``, which Python's functions take as it is."""

    name = "number"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        """Convert a number, and leave a range."""
        return value if ":" in value else click.FLOAT.convert(value, param, ctx)


# It checks nothing, since a path may be a glob or an address, and lets shells complete names.
PATH = click.Path(readable=False, allow_dash=True)
NAMES = Listed(click.STRING, "a,b")
RANGES = Listed(NumberOrRange(), "x,y")
BOUNDS = Listed(Bound(), "a=0:5,b=0:")


def listed(flag: str, kind: Listed, text: str, required: bool = False) -> Callable[[F], F]:
    """Make an option whose values add up if it is given more than once."""

    def join(_: click.Context, __: click.Parameter, lists: tuple[tuple[Any, ...], ...]) -> Any:
        return sum(lists, ()) if lists else None

    return click.option(flag, type=kind, multiple=True, required=required, callback=join, help=text)


def column(flag: str, text: str) -> Callable[[F], F]:
    """Make an option that names one column."""
    return click.option(flag, metavar="COLUMN", help=text)


def together(*decorators: Callable[[Any], Any]) -> Callable[[F], F]:
    """Join options into one decorator."""

    def apply(command: F) -> F:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


def given(values: dict[str, Any]) -> dict[str, Any]:
    """Drop the options that the user left alone, so that Python's defaults apply."""
    return {
        name: value for name, value in values.items() if value is not None and value is not False
    }


as_json = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")

seed = click.option("--seed", type=int, help="The seed of any sampling. By default 0.")

model_out = click.option(
    "--out", type=PATH, metavar="FILE", help="Save the model as this JSON file."
)

scale = click.option(
    "--scale",
    metavar="standard|robust|none",
    help="Divide each numeric column by its standard deviation, or by its MAD.",
)

measure = click.option("--measure", is_flag=True, help="Read all rows to report the true loss.")

running = together(
    click.option("--memory", metavar="SIZE", help="Stay under this much memory, such as 1GB."),
    click.option("--workers", type=int, help="Threads to use. By default, one for each core."),
    click.option("--scheduler", metavar="ADDRESS", help="Read the rows on this Dask cluster."),
)

where = click.option(
    "--where",
    metavar="TEXT",
    multiple=True,
    callback=lambda _, __, texts: (
        " and ".join(f"({t})" for t in texts) if texts[1:] else next(iter(texts), None)
    ),
    help='Use only the rows that meet this condition, such as "year >= 2020".',
)
at = click.option("--at", type=int, metavar="VERSION", help="Use an earlier version of the store.")

date_column = listed(
    "--date-column", NAMES, "Count batches and days by this column's dates, not by their appends."
)

choosing = together(
    at,
    listed("--batches", NAMES, "Use only these batches, or a range first..last."),
    click.option("--last", type=int, metavar="N", help="Use only the last N batches."),
    click.option(
        "--days", type=float, metavar="D", help="Use only the batches of the last D days."
    ),
    date_column,
)

reading = together(
    click.option("--delimiter", metavar="CHAR", help="The separator of a text file, or tab."),
    click.option("--decimal", metavar=".|,", help="Its decimal mark."),
    click.option(
        "--encoding", metavar="NAME", help="Its encoding if it is not UTF-8, such as cp1252."
    ),
    click.option("--header", metavar="yes|no", help="Whether its first row holds the names."),
    click.option("--skip-rows", type=int, metavar="N", help="The lines above its table."),
    click.option("--skip-footer", type=int, metavar="N", help="The lines under its table."),
    listed("--names", NAMES, "The names of its columns."),
    listed("--missing", NAMES, "Its words for no value, in place of the usual."),
    click.option("--date-order", metavar="dmy|mdy|ymd", help="How it writes 01/02/2024."),
    click.option(
        "--latest-year", type=int, metavar="YEAR", help="The last year that two digits stand for."
    ),
    listed("--totals", NAMES, "The labels of its rows of totals, or none."),
    click.option(
        "--allow-absent-chunks", is_flag=True, help="Read absent Zarr chunks as the fill value."
    ),
    click.option(
        "--allow-repeated-rows", is_flag=True, help="Count again the rows that files share."
    ),
)

building = together(
    click.option("--size", type=int, help="Coreset rows. By default up to 200 a column."),
    click.option("--eps", type=float, help="A distortion to aim at, in place of --size."),
    listed("--columns", NAMES, "Use only these columns."),
    listed("--exclude", NAMES, "Leave out these columns."),
    listed("--categorical", NAMES, "Treat these numeric columns as categories."),
    listed("--numeric", NAMES, "Read these text columns as numbers."),
    where,
    column("--weights", "The column of row weights."),
    click.option(
        "--method",
        metavar="NAME",
        help="lewis-bss (default), lifted-bss, lewis-sample, well-conditioned or uniform.",
    ),
    click.option("--leaf-rows", type=int, help="Rows in each leaf of the tree."),
)
