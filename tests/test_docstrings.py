import doctest
import importlib
import pkgutil

import pytest

import streamcore

MODULES = [streamcore] + [
    importlib.import_module(found.name)
    for found in pkgutil.walk_packages(streamcore.__path__, "streamcore.")
]
EXAMPLES = [test for m in MODULES for test in doctest.DocTestFinder().find(m) if test.examples]


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.name)
def test_docstring_example_gives_what_it_shows(example):
    assert doctest.DocTestRunner().run(example).failed == 0
