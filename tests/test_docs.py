"""Every example in the README and the docs runs, in the demo's folder, on a part of its table."""

import re
import shlex
import shutil
from contextlib import chdir
from pathlib import Path
from unittest import mock

import pytest

from streamcore.api import demo
from streamcore.cli.main import commands, run
from tests.tables import IGNORE_WARNINGS

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.fixture(scope="module")
def tour(tmp_path_factory):
    folder, table = tmp_path_factory.mktemp("docs"), demo.flights()
    part = table.take(list(range(0, len(table), 25)))
    with chdir(folder), mock.patch.object(demo, "flights", lambda: part):
        assert run(["demo", "--dir", "tour"]) == 0
    return folder / "tour"


@pytest.mark.filterwarnings(IGNORE_WARNINGS)
@pytest.mark.parametrize("page", [p for p in PAGES if "```" in p.read_text()], ids=lambda p: p.name)
def test_examples_run(tour, page, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    shutil.copytree(tour, ".", dirs_exist_ok=True)
    for language, code in re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(), re.S | re.M):
        assert language in ("sh", "python", "toml", "text")
        if language == "python":
            exec(code, {})
        elif language == "toml":
            Path("job.toml").write_text(code)
        elif language == "text" and page.stem == "tutorial":
            # It alone runs on whole tables, so it prints what it shows.
            shown = set(code.splitlines()) - {"..."}
            assert shown <= set("".join(capsys.readouterr()).splitlines())
        for line in code.replace("\\\n", " ").splitlines() if language == "sh" else ():
            program, *arguments = shlex.split(line, comments=True)
            if program.startswith("./scripts/"):
                assert (ROOT / program).is_file()
            elif program not in ("pip", "cd") and arguments[0] != "demo":
                assert program == "streamcore" and run(arguments) == 0, line


def test_the_readmes_answer_is_what_its_question_prints(cli):
    line, shown = re.search(
        r"streamcore (fit .*)\n```\s+```text\n([^`]*)", PAGES[0].read_text()
    ).groups()
    demo.write_flights(Path("jan-nov.zarr"), Path("december.zarr"))
    assert set(shown.splitlines()) - {"..."} <= set(cli("", *shlex.split(line)).out.splitlines())


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles]


@pytest.mark.parametrize("name", commands.commands)
def test_each_commands_help_has_an_example_with_real_options(cli, name):
    example = cli(f"{name} --help").out.partition("Example:")[2].partition("Options:")[0]
    known = {flag for option in commands.commands[name].params for flag in option.opts}
    assert f"streamcore {name}" in example and set(re.findall(r"--[\w-]+", example)) <= known
