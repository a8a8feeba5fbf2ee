"""The tables that a path, a folder or a glob stands for. One walk serves a disk and S3."""

import glob
import os
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from fnmatch import fnmatchcase
from functools import cached_property
from itertools import takewhile
from pathlib import Path

from streamcore.errors import InputError, StreamcoreError, listing
from streamcore.filesystem import s3
from streamcore.filesystem.files import ZARR_MARKS, display, is_file, is_remote, is_zarr, natural

DELTA_LOG = "_delta_log"

_NOTE = re.compile(r"(?i:read_?me(\.\w+)?)|(LICEN[CS]E|COPYING|NOTICE|CHANGELOG)(\.txt)?|~\$.*")
_DOCUMENT = re.compile(
    r"thumbs\.db|desktop\.ini|.*(~|\.bak|\.orig)"
    r"|.*\.(md|rst|pdf|html?|docx?|png|jpe?g|svg|py|r|ipynb|sh|sql|toml|ya?ml|crc|md5|sha\d+)",
    re.IGNORECASE,
)
# The folder and name of a file that a table's log might speak for.
_DATA_FILE = re.compile(rf"^([^/=]+=[^/]*|data|{DELTA_LOG})/|\.(parquet|orc|avro)$", re.IGNORECASE)
_ICEBERG_LOG = re.compile(r"v?\d+(-[\w-]+)?(\.gz)?\.metadata\.json(\.gz)?")
_EXPORTS = {
    "an Iceberg": "In Python, give PyIceberg's table.scan().to_arrow_batch_reader(); or export it",
    "a Hudi": "Export a snapshot of it",
}


def expand(location: str) -> list[str]:
    """Return the files, Zarr folders and Delta tables that a location stands for, by name.

    A folder or a wildcard leaves out documents, stores, and names that start with ``.`` or ``_``.
    """
    literal = not glob.has_magic(location) or (not is_remote(location) and Path(location).exists())
    if literal and (is_file(location) or is_zarr(location)):
        refuse_files_of_tables([location])
        return [location]
    steps = location.replace(os.sep, "/").split("/")
    fixed = len(steps) if literal else len(fixed_steps("/".join(steps)))
    top = "/".join(steps[:fixed])
    walk = _Walk(top)
    found = set(walk.match(top, steps[fixed:]))
    real = _real_paths(found)
    walk.refuse_files_of_tables(sorted({*found, *real}))
    return sorted(real.values(), key=natural)


def refuse_files_of_tables(locations: list[str]) -> None:
    """Refuse files that belong to a Delta, Iceberg or Hudi table, and links to such files."""
    if locations:
        _Walk(locations[0]).refuse_files_of_tables([*locations, *_real_paths(locations)])


def _real_paths(locations: Iterable[str]) -> dict[str, str]:
    """Map each real path to one location that leads there, and if possible one that is no link.

    A link to a file that is there anyway, such as latest.csv, would double its rows.
    """
    if all(map(is_remote, locations := list(locations))):
        return {location: location for location in locations}
    ordered = sorted(locations, key=lambda path: (not Path(path).is_symlink(), natural(path)))
    return {os.path.realpath(path): str(Path(path)) for path in ordered}


def is_delta(location: str) -> bool:
    """Tell whether a folder has the log of a Delta table."""
    log = f"{location}/{DELTA_LOG}"
    return bool(s3.below(log)) if is_remote(location) else Path(log).is_dir()


def fixed_steps(pattern: str) -> list[str]:
    """Return the steps of a path that come before its first wildcard."""
    return list(takewhile(lambda step: not glob.has_magic(step), pattern.split("/")))


def not_found(location: str) -> InputError:
    """Say why a location gave no files."""
    shown = listing([display(location)])
    if Path(location).is_dir():
        return InputError(f"The folder {shown} holds no data files.")
    if Path(location).is_fifo() or re.search(r"/pipe:\[\d+\]$", location):
        return InputError("A pipe has no path to read. Send it to standard input, and give -")
    if glob.has_magic(location):
        return InputError(f"No file matches {shown}.")
    return InputError(f"{shown} does not exist.")


class _Walk:
    """The folders under `top`. On S3 they come from one listing."""

    def __init__(self, top: str) -> None:
        self._top, self._is_remote = top, is_remote(top)

    def match(self, folder: str, pattern: list[str]) -> Iterator[str]:
        """Yield the tables that the rest of a pattern leads to. With none left, yield all."""
        children, pattern = self._children(folder), [] if pattern == ["**"] else pattern
        if children.keys() & ZARR_MARKS:
            # A pattern may name a group's arrays. Nothing else in Zarr is a table.
            if not pattern:
                yield folder
            for name in children if len(pattern) == 1 else ():
                if _matches(name, pattern[0]) and is_zarr(f"{folder}/{name}"):
                    yield f"{folder}/{name}"
            return
        if kind := self._table_kind(folder):
            if kind == "a Delta" and not pattern:
                yield folder
            elif not pattern or any(self._match_children(folder, pattern)):
                raise _table_error(folder, kind)
        elif not self._is_store(folder) and not self._is_loop(folder):
            yield from self._match_children(folder, pattern)

    def refuse_files_of_tables(self, locations: Iterable[str]) -> None:
        """Look for a log above every file that a table might own. Each folder is looked at once."""
        seen = set[str]()
        for location in locations:
            folder = location.replace(os.sep, "/")
            if not _DATA_FILE.search("/".join(folder.rsplit("/", 2)[-2:])):
                continue
            while (folder := folder.rpartition("/")[0]) not in ("", "s3:/") and folder not in seen:
                seen.add(folder)
                if kind := self._table_kind(folder):
                    raise _table_error(folder, kind)

    def _table_kind(self, folder: str) -> str | None:
        """Name the format of a folder whose log says which of its files count."""
        if self._has(folder, DELTA_LOG):
            return "a Delta"
        if self._has(folder, ".hoodie"):
            return "a Hudi"
        notes = self._children(f"{folder}/metadata")
        return "an Iceberg" if any(map(_ICEBERG_LOG.fullmatch, notes)) else None

    def _match_children(self, folder: str, pattern: list[str]) -> Iterator[str]:
        step, rest = (pattern or ["*"])[0], pattern[1:]
        if step == "**":
            yield from self._match_children(folder, rest)
        for name, is_folder in self._children(folder).items():
            if not _matches(name, step):
                continue
            if is_folder:
                yield from self.match(f"{folder}/{name}", pattern if step == "**" else rest)
            elif not rest and not _is_document(name, step):
                yield f"{folder}/{name}"

    def _has(self, folder: str, name: str) -> bool:
        return bool(self._children(f"{folder}/{name}"))

    def _is_store(self, folder: str) -> bool:
        return any(re.fullmatch(r"\d{12}\.json", n) for n in self._children(f"{folder}/manifests"))

    def _is_loop(self, folder: str) -> bool:
        path = Path(folder)
        if self._is_remote or not path.is_symlink():
            return False
        return any(path.samefile(parent) for parent in path.parents)

    def _children(self, folder: str) -> Mapping[str, bool]:
        """Return the names in a folder, and whether each is a folder."""
        if not self._is_remote:
            with suppress(FileNotFoundError, NotADirectoryError), os.scandir(f"{folder}/") as found:
                return {one.name: one.is_dir() for one in found if one.is_dir() or one.is_file()}
        elif f"{folder}/".startswith(f"{self._top}/"):
            return self._folders.get(folder, {})
        else:
            # Rights to list may end at the top.
            with suppress(StreamcoreError):
                folders, objects = s3.names(folder)
                return dict.fromkeys(objects, False) | dict.fromkeys(folders, True)
        return {}

    @cached_property
    def _folders(self) -> dict[str, dict[str, bool]]:
        """What `_children` gives for each folder on S3 under the top."""
        folders: dict[str, dict[str, bool]] = defaultdict(dict)
        for key in s3.below(self._top):
            is_folder = False
            while len(key) > len(self._top):
                key, _, name = key.rpartition("/")
                folders[key][name] = is_folder or folders[key].get(name, False)
                is_folder = True
        return folders


def _matches(name: str, step: str) -> bool:
    """A hidden name needs a pattern that starts as it does. As in Spark, ``_key=value`` is none."""
    hidden = name[0] == "." or (name[0] == "_" and "=" not in name) or name == "lost+found"
    return fnmatchcase(name, step) and (not hidden or step[0] == name[0])


def _is_document(name: str, step: str) -> bool:
    """Tell whether a file is no table, unless the pattern asks for its name or its suffix."""
    by_name = name != step and _NOTE.fullmatch(name)
    return bool(by_name or (step.endswith("*") and _DOCUMENT.fullmatch(name)))


def _table_error(folder: str, kind: str) -> InputError:
    start = f"{display(folder)} is {kind} table, whose files may hold rows that were deleted."
    if kind in _EXPORTS:
        return InputError(f"{start} streamcore cannot read its log. {_EXPORTS[kind]} as Parquet.")
    return InputError(f"{start} Give the table's own folder, and not its files or partitions.")
