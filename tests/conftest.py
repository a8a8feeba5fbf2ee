import json
from dataclasses import dataclass

import pytest
from hypothesis import HealthCheck, settings

from streamcore.cli.main import run
from streamcore.engine import plan

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def hold_at_most(monkeypatch):
    """Let an exact fit hold only so many rows of so many columns, as if its table were huge."""

    def limit(rows, columns):
        monkeypatch.setattr(plan, "HELD_BYTES", 8 * rows * (columns + plan.VECTORS))

    return limit


@dataclass
class Outcome:
    status: int
    out: str
    err: str


class CommandLine:
    def __init__(self, capsys):
        self._capsys = capsys

    def __call__(self, line, *more):
        self._capsys.readouterr()
        status = run([*line.split(), *map(str, more)])
        return Outcome(status, *self._capsys.readouterr())

    def json(self, line, *more):
        outcome = self(line, *more, "--json")
        assert outcome.status == 0, outcome.err
        return json.loads(outcome.out)

    def refuses(self, line, *words, status=2):
        outcome = self(line)
        assert outcome.status == status, outcome
        assert outcome.out == ""
        assert outcome.err.count("Error:") == 1
        for word in words:
            assert word in outcome.err


@pytest.fixture
def cli(capsys):
    return CommandLine(capsys)
