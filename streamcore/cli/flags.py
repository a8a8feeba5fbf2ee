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
        items = next(csv.reader([value], skipinitialspace=True), [])
        return tuple(self._item.convert(item, param, ctx) for item in items)


NAMES = Listed(click.STRING, "a,b")
NUMBERS = Listed(click.FLOAT, "x,y")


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

running = together(
    click.option("--memory", metavar="SIZE", help="Stay under this much memory, such as 1GB."),
    click.option("--workers", type=int, help="Threads to use. By default, one for each core."),
)

reading = together(
    click.option(
        "--allow-absent-chunks", is_flag=True, help="Read absent Zarr chunks as the fill value."
    ),
)

building = together(
    click.option("--size", type=int, help="Coreset rows. By default 200 a column, at least 2,000."),
    click.option("--eps", type=float, help="A distortion to aim at, in place of --size."),
    click.option("--columns", type=NAMES, help="Use only these columns."),
    click.option("--exclude", type=NAMES, help="Leave out these columns."),
    click.option("--categorical", type=NAMES, help="Treat these numeric columns as categories."),
    click.option("--weights", metavar="COLUMN", help="The column of row weights."),
    click.option(
        "--method", metavar="NAME", help="lewis-bss (default), lifted-bss, lewis-sample or uniform."
    ),
    click.option("--leaf-rows", type=int, help="Rows in each leaf of the tree."),
)
