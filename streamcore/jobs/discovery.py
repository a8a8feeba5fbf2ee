"""Find the files and arrays that a job may have to take in, each as a source of its own."""

import os
import time
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path

import pyarrow as pa

from streamcore.errors import InputError, MissingExtraError
from streamcore.filesystem import files, listing
from streamcore.jobs.definition import Job
from streamcore.sources.opening import OpenedSource
from streamcore.sources.partitions import KeyTypes, key_types
from streamcore.sources.reader import Reader
from streamcore.store.append.empty import open_file
from streamcore.store.format.migration import stated
from streamcore.store.format.snapshot import Snapshot

_REFUSALS = (InputError, MissingExtraError, OSError)


@dataclass
class Found:
    """The sources to judge, those written too recently, and why others cannot be opened."""

    sources: dict[str, OpenedSource] = field(default_factory=dict)
    waiting: list[str] = field(default_factory=list)
    refused: dict[str, str] = field(default_factory=dict)


def find_sources(job: Job, head: Snapshot) -> Found:
    """Open every source but the job's own files, and those untouched since the store read them."""
    origins = (origin for batch in head.history for origin in head.relocate(batch).origins)
    known = {(one.location, one.stamp) for one in origins if one.stamp and one.checked}
    if job.replace and _has_other_options(job, head):
        known = set()
    found, seen = Found(), set[str]()
    for pattern in job.sources:
        try:
            locations = expand(job, pattern)
            keys = key_types(locations)
        except _REFUSALS as error:
            found.refused[job.shown(pattern)] = str(error)
            continue
        for location in (location for location in locations if location not in seen):
            seen.add(location)
            name = job.shown(location)
            try:
                if (location, files.stamp(location)) in known:
                    continue
                if job.settle_seconds and _age(location) < job.settle_seconds:
                    found.waiting.append(name)
                else:
                    reader = _open(job, head, location, pattern, keys)
                    found.sources[name] = OpenedSource(name, [reader])
            except FileNotFoundError:
                # It has been renamed or removed since the listing.
                continue
            except _REFUSALS as error:
                found.refused[name] = str(error)
    return found


def settled_sources(job: Job, patterns: Iterable[str]) -> dict[str, str]:
    """Return the settled locations that some patterns match, each with its pattern."""
    found = {location: pattern for pattern in patterns for location in expand(job, pattern)}
    waits = job.settle_seconds
    return {place: own for place, own in found.items() if not waits or _age(place) >= waits}


def _has_other_options(job: Job, head: Snapshot) -> bool:
    """Tell whether [read] has changed since the last batch. Release 0.1.0 skipped no footer."""
    last = [stated(head.detail(batch).options) for batch in head.batches[-1:]]
    return any(
        job.options not in (one, replace(one, skip_footer=one.skip_footer or None)) for one in last
    )


def expand(job: Job, pattern: str) -> list[str]:
    """Return the files and arrays that a pattern matches, but for the job's own."""
    locations = listing.expand(pattern)
    # A folder that is absent, unlike one that is empty, is a mistake or an unmounted disk.
    folder = "/".join(listing.fixed_steps(pattern))
    if files.is_remote(pattern):
        # S3 has no empty folders, so only an address with a suffix is surely meant as a file.
        may_be_empty = folder != pattern or not Path(*pattern.split("/")[3:]).suffix
    else:
        may_be_empty = Path(folder or "/").is_dir()
    if not locations and not may_be_empty:
        raise listing.not_found(folder)
    paths = [
        job.store,
        str(job.path),
        job.log,
        job.prometheus,
        *(p for o in job.outputs for p in o.paths),
    ]
    own = tuple(f"{_real(path)}/" for path in paths if path)
    return [location for location in locations if not f"{_real(location)}/".startswith(own)]


def _real(location: str) -> str:
    return location if files.is_remote(location) else os.path.realpath(location)


def _age(location: str) -> float:
    """A time far in the future comes from a wrong clock, and is not waited for."""
    return abs(time.time() - files.modified_time(location))


def _open(job: Job, head: Snapshot, location: str, pattern: str, keys: KeyTypes) -> Reader:
    """Keys take their types from all files, unless the store already has them as numbers."""
    reader, plan = open_file(location, job.options, pattern, keys, head), head.manifest.plan
    for key in reader.spelled if plan else ():
        is_text = reader.fields.field(key).type == pa.string()
        if is_text and head.plan.schema.kinds.get(key, "text") != "text":
            return open_file(location, job.options, pattern, key_types([location]), head)
    return reader
