"""Where a job reports, even when its file is wrong or gone.

A hidden note beside the job file keeps the monitoring paths of the last run that could read it.
"""

import json
import re
import tomllib
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from streamcore.errors import StreamcoreError
from streamcore.filesystem import files
from streamcore.filesystem.outputs import remove_leftovers, write_text
from streamcore.jobs.definition import Job, locate, read_text

# How each file starts if a run has written it.
_STARTS = {"log": b'{"time"', "prometheus": b"# HELP streamcore_"}
_LINE = re.compile(r"""\b(log|prometheus)\s*=\s*("(?:[^"\\\n]|\\.)*"|'[^'\n]*')""")


@dataclass(frozen=True)
class Destinations:
    """A job's name, and the files that it reports to."""

    name: str
    log: str | None = None
    prometheus: str | None = None


def remember(job: Job) -> Destinations:
    """Return a job's destinations, and note them if its folder can be written."""
    given = {"log": job.log, "prometheus": job.prometheus}
    paths, note = {key: job.shown(path) for key, path in given.items() if path}, _note(job.path)
    with suppress(OSError, StreamcoreError):
        remove_leftovers(note)
        if not paths:
            note.unlink(missing_ok=True)
        elif paths != _remembered(job.path):
            write_text(note, json.dumps(paths))
    return Destinations(job.path.stem, **given)


def recover(file: Path) -> Destinations:
    """Find the destinations of a job that cannot be read: in what can be, or else in the note.

    Nothing has checked these paths, so a file that no run has written is left alone.
    """
    found, remembered = dict[str, str](), _remembered(file)
    for key, value in [*_named(file).items(), *remembered.items()]:
        with suppress(OSError, ValueError):
            path = locate(file, key, value)
            if key not in _STARTS or files.is_remote(path):
                continue
            if value == remembered.get(key) or _is_ours(Path(path), key):
                found.setdefault(key, path)
    return Destinations(file.stem, **found)


def _named(file: Path) -> dict[str, Any]:
    try:
        text = read_text(file)
    except (OSError, ValueError):
        return {}
    found: dict[str, Any] = {}
    for line in text.splitlines():
        for match in () if line.lstrip().startswith("#") else _LINE.finditer(line):
            with suppress(ValueError):
                found |= tomllib.loads(match[0])
    return found


def _remembered(file: Path) -> dict[str, Any]:
    with suppress(OSError, ValueError, TypeError):
        return dict(json.loads(_note(file).read_bytes()))
    return {}


def _is_ours(path: Path, key: str) -> bool:
    if not path.exists():
        return True
    with path.open("rb") as file:
        return _STARTS[key].startswith(file.read(len(_STARTS[key])))


def _note(file: Path) -> Path:
    return file.with_name(f".{file.name}.monitoring")
