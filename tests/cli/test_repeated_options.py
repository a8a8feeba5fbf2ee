"""No option's value is dropped because the option is given again."""

import click
import pytest

from streamcore import InputError
from streamcore.cli.main import commands
from tests.tables import parquet, sales


@pytest.mark.parametrize("name", commands.commands)
def test_every_option_with_one_value_is_refused_the_second_time(cli, name):
    for option in commands.commands[name].params:
        if isinstance(option, click.Option) and not (option.multiple or option.is_flag):
            flag = option.opts[0]
            cli.refuses(f"{name} {flag} 1 {flag}=2", f"{flag} takes one value, and is given 2")


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("fit a --cluster firm --cluster year", "--cluster takes one value"),
        ("score m a --by firm --by year", "--by takes one value"),
        ("build a --weights w --weights w", "--weights takes one value"),
        ("fit a --exact --no-exact", "one of --exact and --no-exact"),
        ("fit a --no-intercept --intercept", "one of --intercept and --no-intercept"),
        ("low-rank a --center --no-center", "one of --center and --no-center"),
    ],
)
def test_the_refusal_names_the_option(cli, line, words):
    cli.refuses(line, words)


def test_a_switch_may_repeat_and_a_value_may_look_like_an_option(cli):
    parquet("a.parquet", sales(100))
    found = cli.json("build a.parquet --store s --batch --store --json")
    assert [batch["name"] for batch in found["batches"]] == ["--store"]


@pytest.mark.parametrize("given", ["--encoding ascii", "--encoding=ascii"])
def test_a_suggested_command_replaces_a_single_value_and_adds_to_a_list(cli, monkeypatch, given):
    def refuse(*_, **__):
        error = InputError("No.")
        error.flags = {"--encoding": "cp1252", "--exclude": "b"}
        raise error

    monkeypatch.setattr("streamcore.fit", refuse)
    shown = cli(f"fit a.csv {given} --target y --exclude a").err.splitlines()[-1]
    assert shown == "  streamcore fit a.csv --target y --exclude a --encoding cp1252 --exclude b"
