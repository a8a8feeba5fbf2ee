"""The entry point: the commands, and how errors and warnings reach the user."""

import gc
import sys
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import partial
from itertools import chain, pairwise
from typing import Any

import click

from streamcore import __version__
from streamcore.cli import (
    demo,
    jobs,
    maintenance,
    predict,
    regression,
    report,
    score,
    store,
    unsupervised,
    verify,
)
from streamcore.cli.allocation import keep_freed_memory
from streamcore.cli.output import note
from streamcore.display import shell_word
from streamcore.errors import InputError, StreamcoreError, StreamcoreWarning


class _Commands(click.Group):
    """Commands that are listed in their own order, and take no single value twice."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def resolve_command(self, ctx: click.Context, args: list[str]) -> Any:
        name, command, rest = super().resolve_command(ctx, args)
        if command and not ctx.resilient_parsing:
            _refuse_repeats(click.Context(command, ctx, name), rest)
        return name, command, rest


def _refuse_repeats(context: click.Context, arguments: list[str]) -> None:
    """Click would take the last value. Lists add up, and a plain switch has no value to lose."""
    given = context.command.make_parser(context).parse_args(list(arguments))[2]
    for option, count in Counter(given).items():
        if count == 1 or not isinstance(option, click.Option) or option.multiple:
            continue
        if option.secondary_opts:
            both = f"{option.opts[0]} and {option.secondary_opts[0]}"
            raise click.UsageError(f"Give only one of {both}, and only once.", context)
        if not option.is_flag:
            message = f"{option.opts[0]} takes one value, and is given {count} times. Give it once."
            raise click.UsageError(message, context)


@click.group(
    cls=_Commands,
    commands=[
        demo.demo,
        *store.COMMANDS,
        regression.fit,
        *unsupervised.COMMANDS,
        predict.predict,
        score.score,
        verify.verify,
        report.report,
        *maintenance.COMMANDS,
        jobs.run,
    ],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="streamcore")
def commands() -> None:
    """Robust regression, low rank and clustering on tables larger than memory.

    \b
    Example:
      streamcore build sales.parquet --store sales.store
      streamcore fit sales.store --target price --quantile 0.1,0.5,0.9
    """


@commands.command()
@click.argument("shell", type=click.Choice(["bash", "zsh", "fish"]))
def completion(shell: str) -> None:
    """Print the script that completes commands, options and paths in a shell.

    \b
    Example:
      eval "$(streamcore completion bash)"
    """
    from click.shell_completion import shell_complete

    shell_complete(commands, {}, "streamcore", "_STREAMCORE_COMPLETE", f"{shell}_source")


def run(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    with warnings.catch_warnings():
        warnings.simplefilter("always", StreamcoreWarning)
        warnings.showwarning = partial(_show_warning, set())
        try:
            return commands.main(arguments, "streamcore", standalone_mode=False) or 0
        except click.ClickException as error:
            _show_usage_error(error)
            return error.exit_code
        except click.Abort:
            note("Interrupted.")
            return 130
        except BrokenPipeError:
            return 1
        except (StreamcoreError, OSError) as error:
            note(f"Error: {error}")
            if not isinstance(error, InputError):
                return 1
            _show_cure(sys.argv[1:] if arguments is None else arguments, error.flags)
            return 2
        except MemoryError:
            note("Error: out of memory. Set --memory, or use fewer --workers or columns.")
            return 1


def main() -> None:
    """Run the process's command."""
    keep_freed_memory()
    status = run()
    # Python would otherwise search every loaded module for garbage on its way out.
    gc.freeze()
    sys.exit(status)


def _show_warning(shown: set[str], message: Warning | str, *_: Any, **__: Any) -> None:
    """Show each once, however many leaves and passes give it."""
    if str(message) not in shown:
        shown.add(str(message))
        note(f"Warning: {message}")


def _show_usage_error(error: click.ClickException) -> None:
    """Click would print the user's arguments as they are, controls and all."""
    if isinstance(error, click.exceptions.NoArgsIsHelpError):
        error.show()
        return
    if context := getattr(error, "ctx", None):
        for line in context.get_usage().splitlines():
            note(line)
        note(f"Try '{context.command_path} -h' for help.")
        note("")
    note("Error: " + error.format_message().replace("\n\t", " "))


def _show_cure(arguments: Sequence[str], cure: Mapping[str, str]) -> None:
    """Print the command with the options that make it work, if it takes them."""
    command = commands.commands.get(arguments[0])
    known = {flag: option for option in (command.params if command else ()) for flag in option.opts}
    if not cure or not cure.keys() <= known.keys():
        return
    end = arguments.index("--") if "--" in arguments else len(arguments)
    replaced = {flag for flag in cure if not known[flag].multiple}
    kept = [
        word
        for before, word in pairwise(["", *arguments[:end]])
        if before not in replaced and word.partition("=")[0] not in replaced
    ]
    words = [*kept, *chain(*cure.items()), *arguments[end:]]
    note(f"  streamcore {' '.join(map(shell_word, words))}")
