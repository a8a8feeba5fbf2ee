"""Read a job file, and refuse any key or value that is wrong before anything is done."""

import inspect
import math
import os
import re
import tomllib
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, fields
from glob import escape
from pathlib import Path
from typing import Any

import webencodings

import streamcore
from streamcore import options as check
from streamcore.api.store import settings_from
from streamcore.errors import InputError, unknown
from streamcore.execution.runtime import Runtime
from streamcore.filesystem import files
from streamcore.jobs.deviation import LIMIT
from streamcore.options import distinct
from streamcore.reducers.purposes import REGRESSION
from streamcore.sources.read_options import ReadOptions
from streamcore.store.maintenance.selection import Window
from streamcore.tree.settings import Settings

# Each solver, and the purposes of the stores that serve it.
PURPOSES = {
    "fit": [REGRESSION],
    "low_rank": ["low-rank", REGRESSION],
    "select_columns": [REGRESSION, "low-rank"],
    "cluster": ["k-median"],
}
#: What a job does with a batch whose score passes the limit. With the last, it scores none.
WARN, HOLD, OFF = "warn", "hold", "off"
CHOOSING = ("batches", "last", "days")
# The other outputs, with their keys and those that they must have.
_FILES = {
    "export": (("out", *CHOOSING), ("out",)),
    "predict": (
        ("out", "model", "sources", "keep", "unseen", "standard_errors", "cleaned", "worst"),
        ("out", "model", "sources"),
    ),
    "report": (("out", "model", "verify"), ("out",)),
}
_SECTIONS: dict[str, Collection[str]] = {
    "build": [*(field.name.rstrip("_") for field in fields(Settings)), "keep_rows"],
    "read": [field.name for field in fields(ReadOptions)],
    "resources": ("workers", "memory", "scheduler"),
    "retention": ("batches", "days", "versions"),
    "monitoring": ("log", "prometheus"),
    "scoring": ("limit", "action"),
}
_TOP_VALUES = ("store", "sources", "settle_seconds", "replace", "date_column")
_TOP = (*_TOP_VALUES, *_SECTIONS, *PURPOSES, *_FILES)
_FLAGS = (
    "replace",
    "keep_rows",
    "allow_absent_chunks",
    "allow_repeated_rows",
    "verify",
    "standard_errors",
    "cleaned",
)
_BACKSLASH = "Write a path with / between its folders, or in 'single quotes'."
_CURES = {
    r"\x00": "Save it as UTF-8.",
    "[\\u2018\\u2019\\u201c\\u201d]": "Use straight quotes.",
    "[\\u00a0\\u200b\\u202f\\ufeff]": "Replace the invisible character with a plain space.",
    r'"[^"]*\\': _BACKSLASH,
    "^```": "Remove the lines of backticks.",
    r"^\s*(;|//)": "Start a comment with #.",
    r"=\s*(?i:true|false|yes|no|on|off)\s*(#|$)": "Write true or false, in lower case.",
    r"=\s*\d+,\d": "Write a number with a decimal point, and no comma.",
    r"^\s*\w+\s*:": "Write key = value.",
    r"=\s*\[?\s*[^\s\"'\[\d]": "Put text in quotes.",
}


@dataclass(frozen=True)
class Output:
    """A model or another file: the task that makes it, its arguments, and its file."""

    task: str
    arguments: dict[str, Any]
    path: str

    @property
    def paths(self) -> list[str]:
        """Its file, and any of its effects and of its table."""
        return [self.path, *filter(None, map(self.arguments.get, ("effects", "table")))]


@dataclass(frozen=True, kw_only=True)
class Job:
    """A job file's contents, checked, with every path made absolute."""

    path: Path
    store: str
    sources: list[str]
    settle_seconds: float
    replace: bool
    build: dict[str, Any]
    settings: Settings
    options: ReadOptions
    resources: dict[str, Any]
    retention: Window
    versions: int | None
    outputs: list[Output]
    log: str | None
    prometheus: str | None
    limit: float
    action: str

    @property
    def models(self) -> list[Output]:
        """The outputs that are models."""
        return [output for output in self.outputs if output.task in PURPOSES]

    @property
    def owner(self) -> str:
        """Its name in the store: its path from beside that, which a move of both keeps."""
        if not files.is_remote(self.store):
            with suppress(ValueError):
                return Path(os.path.relpath(self.path, Path(self.store).parent)).as_posix()
        return self.path.name

    def window_of(self, output: Output) -> Window:
        """Return the batches that an output is made from."""
        given: dict[str, Any] = {key: output.arguments.get(key) for key in CHOOSING}
        return Window.of(**given, date_column=self.retention.date_columns)

    def shown(self, location: str) -> str:
        """Name a location as the job file would."""
        return location.removeprefix(f"{self.path.parent}{os.sep}")


def job_file(path: str | os.PathLike[str]) -> Path:
    """Return the absolute path of a job file. If it is a link, its folder is that of the link."""
    file = Path(path).absolute()
    return file.parent.resolve() / file.name


def read_job(path: str | os.PathLike[str]) -> Job:
    """Read and check a job file."""
    file, shown = job_file(path), os.fspath(path)
    try:
        body = tomllib.loads(text := read_text(file))
    except OSError as error:
        raise InputError(f"Cannot read the job {shown}: {error.strerror}.") from error
    except UnicodeDecodeError as error:
        line = error.object.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"Line {line} of {shown} is not in UTF-8, as TOML must be. Save it as UTF-8."
        ) from error
    except ValueError as error:
        raise InputError(f"{shown} is not valid TOML: {error}.{_advice(text, error)}") from error
    try:
        return _job(file, body)
    except InputError as error:
        is_quoted = re.search(r"not '(-?[\d.]+|true|false)'\.$", str(error))
        cure = " Write it without quotes." if is_quoted else ""
        raise InputError(f"{shown}: {error}{cure}") from error


def read_text(file: Path) -> str:
    """Return the text of a job file, which is UTF-8 unless a byte order mark says otherwise."""
    text, _ = webencodings.decode(file.read_bytes(), "utf-8", "strict")
    return text.replace("\r\n", "\n").replace("\r", "\n").removesuffix("\x1a")


def locate(file: Path, key: str, value: Any, pattern: bool = False) -> str:
    """Return the location that the value of a key in a job file stands for."""
    if not isinstance(value, str) or not value:
        cure = " Give one, or leave the key out." if value == "" else ""
        raise InputError(f"{key} must be a path, not {value!r}.{cure}")
    if re.search(r"[\x00-\x1f]", value):
        raise InputError(f"{key} is {value!r}, which has a control character. {_BACKSLASH}")
    try:
        os.fsencode(value)
    except UnicodeError:
        raise InputError(
            f"{key} is {value!a}, which this locale cannot name. Run with LANG=C.UTF-8."
        ) from None
    folder = escape(str(file.parent)) if pattern and escape(value) != value else file.parent
    whole = "://" in value or value.startswith("~")
    return files.resolve(value if whole else Path(folder, value))


def _advice(text: str, error: ValueError) -> str:
    """Quote the line that does not parse, with the cure for what editors and habits put there."""
    place = re.search(r"at line (\d+)", str(error))
    lines = text.rstrip("\n").split("\n")
    line = lines[min(int(place[1]), len(lines)) - 1] if place else lines[-1]
    cure = next((cure for mistake, cure in _CURES.items() if re.search(mistake, line)), "")
    return f" The line is {line[:200]!r}. {cure}".rstrip()


def _job(file: Path, body: dict[str, Any]) -> Job:
    _check_table(body, _TOP, "the job", required=("store", "sources"))
    build, read, resources, kept, monitoring, scoring = (
        _check_table(body.get(name, {}), keys, f"[{name}]") for name, keys in _SECTIONS.items()
    )
    Runtime.of(**resources)
    outputs = []
    for task in (*PURPOSES, *_FILES):
        tables = body.get(task, [])
        for table in tables if isinstance(tables, list) else [tables]:
            arguments = dict(_check_output(task, table))
            for key in arguments.keys() & {"effects", "table", "model"}:
                arguments[key] = locate(file, key, arguments[key])
            if "sources" in arguments:
                arguments["sources"] = _patterns(file, arguments["sources"])
            outputs.append(Output(task, arguments, locate(file, "out", arguments.pop("out"))))
    settings = settings_from({key: value for key, value in build.items() if key != "keep_rows"})
    watched = {key: locate(file, key, value) for key, value in monitoring.items()}
    for key in (key for key, location in watched.items() if files.is_remote(location)):
        raise InputError(f"{key} must be a local path.")
    sources = _patterns(file, body["sources"])
    distinct(
        "path",
        [*set(sources), *(p for output in outputs for p in output.paths), *watched.values()],
        0,
    )
    return Job(
        path=file,
        store=locate(file, "store", body["store"]),
        sources=sources,
        settle_seconds=check.number("settle_seconds", body.get("settle_seconds", 0), 0, math.inf),
        replace=body.get("replace", False),
        build=build,
        settings=settings,
        options=ReadOptions.of(read),
        resources=resources,
        retention=Window.of(
            None, kept.get("batches"), kept.get("days"), body.get("date_column"), "keep_"
        ),
        versions=check.count("versions", kept["versions"]) if "versions" in kept else None,
        outputs=outputs,
        log=watched.get("log"),
        prometheus=watched.get("prometheus"),
        limit=check.number("limit", scoring.get("limit", LIMIT), 0, math.inf, strict=True),
        action=check.choice("action", scoring.get("action", WARN), (WARN, HOLD, OFF)),
    )


def _patterns(file: Path, value: Any) -> list[str]:
    if isinstance(value, dict):
        raise InputError('sources must be a list of paths, such as ["in/*.csv"].')
    return [locate(file, "sources", one, True) for one in check.several(value)]


def _check_output(task: str, table: Any) -> dict[str, Any]:
    if task in _FILES:
        return _check_table(table, _FILES[task][0], f"[[{task}]]", _FILES[task][1])
    parameters = list(inspect.signature(getattr(streamcore, task)).parameters.values())[1:-1]
    keys = [*(parameter.name for parameter in parameters), *CHOOSING]
    required = [p.name for p in parameters if p.default is p.empty or p.name == "out"]
    if task == "fit" and isinstance(table, dict) and "formula" not in table:
        required.insert(0, "target")
    flags = [p.name for p in parameters if isinstance(p.default, bool) or p.name == "exact"]
    return _check_table(table, keys, f"[[{task}]]", required, flags)


def _check_table(
    table: Any,
    keys: Collection[str],
    where: str,
    required: Collection[str] = (),
    flags: Collection[str] = _FLAGS,
) -> dict[str, Any]:
    if not isinstance(table, dict):
        raise InputError(f"{where} must be a table of keys, not {table!r}.")
    for key, value in table.items():
        if key not in keys and key in _TOP_VALUES:
            raise InputError(f"The key {key!r} is in {where}. Move it above the first [section].")
        if key not in keys:
            raise unknown("key", key, keys, where)
        if key in flags and not isinstance(value, bool):
            raise InputError(f"{key} in {where} must be true or false, not {value!r}.")
    for key in required:
        if key not in table:
            raise InputError(f"The key {key!r} is missing from {where}.")
    return table
