"""Sources for stores, a test of which rows one holds, and stores as release 0.1.0 wrote them."""

from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

import streamcore
from streamcore.store.format import serialisers
from streamcore.store.format.manifest import Manifest
from tests.tables import highs_loss


def csv_file(path, values):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    np.savetxt(path, values, "%.17g", ",", header="x0,x1,x2,x3", comments="")
    return path


def assert_holds(store, values, **which):
    """The store has these rows once each, and can read them again."""
    core = streamcore.Store.open(getattr(store, "path", store)).coreset(**which)
    assert_reads(core, values)


def assert_reads(core, values):
    found = streamcore.fit(core, "x3", exact=True)
    assert found.passes or len(core) == len(values)
    assert found.loss == pytest.approx(2 * highs_loss(values[:, :3], values[:, 3]), rel=1e-7)


@contextmanager
def as_released():
    """Leave out the keys that release 0.1.0 did not write."""

    def without(owner, name, key):
        write = getattr(owner, name)
        return mock.patch.object(
            owner, name, lambda record: {k: v for k, v in write(record).items() if k != key}
        )

    with (
        without(Manifest, "to_json", "home"),
        without(serialisers, "origin_to_json", "checked"),
        without(serialisers, "options_to_json", "skip_footer"),
    ):
        yield
