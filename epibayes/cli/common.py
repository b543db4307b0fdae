"""What every command shares: groups of options, and the two streams."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from epibayes.errors import OptionError
from epibayes.files import expanded
from epibayes.text import terminal_text

Keywords = dict[str, Any]
Command = Callable[..., Any]


def with_options(*options: Any) -> Callable[[Command], Command]:
    """Return one decorator that adds these options, in this order."""
    return lambda command: functools.reduce(lambda done, add: add(done), options[::-1], command)


def option_group(keyword: str, *options: Any, finish: Command = dict) -> Any:
    """Return a decorator with which a command receives those options that were given as one."""
    names = [item.name for item in click.command()(with_options(*options)(lambda: None)).params]

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def gathered(**keywords: Any) -> Any:
            given = {name: value for name in names if (value := keywords.pop(name)) is not None}
            return command(**keywords, **{keyword: finish(**given)})

        return with_options(*options)(gathered)

    return decorate


def _pairs(_: click.Context, __: click.Parameter, items: tuple[str, ...]) -> dict[str, str]:
    pairs = {}
    for item in items:
        name, equals, value = item.partition("=")
        if not (equals and name.strip() and value.strip()):
            raise click.BadParameter(f"write NAME=VALUE, not {item!r}.")
        pairs[name.strip()] = value.strip()
    return pairs


def named_values(flag: str, name: str, value: str, text: str) -> Any:
    """Return an option that is repeated as NAME=VALUE, and received as a dict."""
    return click.option(
        flag, name, multiple=True, metavar=f"NAME={value}", callback=_pairs, help=text
    )


def out_option(default: str | None) -> Callable[..., Any]:
    """Return the option --out, for a folder."""
    return click.option(
        "--out", default=default, show_default=True, metavar="DIR", help="The folder to write to."
    )


def executor_options(function: Command) -> Command:
    """Add --scheduler and --workers to a command, which receives ``executor`` and ``workers``.

    Both are None unless given, and are ready for any workflow that runs tasks. The
    connection to a scheduler lasts as long as the command.
    """

    @click.option(
        "--scheduler",
        metavar="ADDRESS",
        help="Run the tasks on the Dask cluster whose scheduler is at tcp://HOST:PORT.",
    )
    @click.option(
        "--workers",
        type=click.IntRange(min=1),
        metavar="N",
        help="Worker processes on this machine. The default is one a core.",
    )
    @functools.wraps(function)
    def with_executor(*arguments: Any, scheduler: str | None, **keywords: Any) -> Any:
        if scheduler is None:
            return function(*arguments, executor=None, **keywords)
        if keywords["workers"] is not None:
            raise click.UsageError("Give --scheduler or --workers: a cluster has its own workers.")
        from epibayes.workflows.tasks.running import dask_executor

        with dask_executor(scheduler) as executor:
            return function(*arguments, executor=executor, **keywords)

    return with_executor


def check_not_overwritten(data: str, path: Path) -> None:
    """Refuse to write a result over the file that it is made from."""
    if path.is_file() and expanded(data).is_file() and path.samefile(expanded(data)):
        raise OptionError(f"{path} holds the counts, and would be overwritten.")


def say(text: object) -> None:
    """Print progress on standard error."""
    click.echo(terminal_text(text), err=True)


def show(text: object) -> None:
    """Print a result on standard output."""
    click.echo(terminal_text(text))
