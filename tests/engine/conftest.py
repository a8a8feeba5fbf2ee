from contextlib import ExitStack

import pytest

from streamcore.engine.plan import forcing
from streamcore.engine.splitting import Splitter


@pytest.fixture
def force():
    """Force a plan for the rest of the test. A later call takes the place of an earlier one."""
    with ExitStack() as stack:

        def enter(*method, **sizes):
            stack.close()
            stack.enter_context(forcing(*method, **sizes))

        yield enter


@pytest.fixture
def bands(monkeypatch):
    """The length of every task's summary after every join."""
    seen, combine = [], Splitter.combine

    def spy(*arguments):
        state = combine(*arguments)
        seen.extend(len(summary) for _, summary in state)
        return state

    monkeypatch.setattr(Splitter, "combine", spy)
    return seen
