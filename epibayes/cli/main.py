"""The ``epibayes`` command: finds a subcommand and turns errors into one message."""

import importlib
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import click

from epibayes.errors import EpibayesError, EpibayesWarning
from epibayes.version import __version__

# Each is the `command` of the module of that name. Those modules import pandas and PyMC only
# inside their functions, which keeps --help quick.
COMMANDS = (
    *("demo", "fit", "scenarios", "compare", "run", "calibrate", "read", "forecast", "backtest"),
    "nowcast",
)
_REPORT_FLAGS = ("--report-column", "--delay-column", "--max-delay")


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        return importlib.import_module(f"epibayes.cli.{cmd_name}").command

    def resolve_command(self, ctx: click.Context, args: list[str]) -> Any:
        name, command, rest = super().resolve_command(ctx, args)
        if name is not None and command is not None and not ctx.resilient_parsing:
            _check_command(name, command, rest)
        return name, command, rest


def _check_command(name: str, command: click.Command, arguments: list[str]) -> None:
    """Point to the right command, before a reader fails on a file that was meant for another."""
    lenient = {"resilient_parsing": True, "ignore_unknown_options": True}
    with command.make_context(name, list(arguments), None, **lenient) as trial:
        model = trial.params.get("model")
    if model in COMMANDS and model != name:
        raise click.UsageError(f"{model} is a command of its own. See: epibayes {model} --help")
    own = {flag for parameter in command.params for flag in parameter.opts}
    for flag in {item.partition("=")[0] for item in arguments}.intersection(_REPORT_FLAGS) - own:
        raise click.UsageError(f"{flag} is for late reports. See: epibayes nowcast --help")


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="epibayes")
def cli() -> None:
    """Fit Bayesian epidemic models to counts of cases, admissions or deaths."""


def _show_warning(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
    if issubclass(category, EpibayesWarning):
        click.echo(f"Warning: {message}", err=True)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line. Exit with 0 on success, 2 for bad input and 130 on Ctrl-C."""
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            cli.main(arguments, prog_name="epibayes", standalone_mode=False)
        except EpibayesError as error:
            click.echo(f"Error: {error}", err=True)
            sys.exit(2)
        except click.ClickException as error:
            error.show()
            sys.exit(2)
        except click.Abort:
            click.echo("Stopped.", err=True)
            sys.exit(130)
