"""The options of every command that builds or fits a model."""

import functools
import tomllib
from collections.abc import Callable
from typing import Any

import click

from epibayes.data.limits import MAX_INTERVALS_AHEAD
from epibayes.fit_settings import SAMPLERS, SETTINGS
from epibayes.text import terminal_text

_FLAGS = {name: setting for name, setting in SETTINGS.items() if setting.help}
_NOT_OPTIONS = {"counts", "sampler", "replicates", "workers", "settings", "folder", "executor"}

sampler_option = click.option(
    "--sampler",
    type=click.Choice(SAMPLERS),
    help="NUTS (the default), adaptive Metropolis-Hastings, or the paper's own.",
)


forecast_option = click.option(
    "--forecast",
    type=click.IntRange(0, MAX_INTERVALS_AHEAD),
    default=0,
    metavar="N",
    help="Intervals to forecast.",
)


def _pairs(_: click.Context, __: click.Parameter, items: tuple[str, ...]) -> dict[str, str]:
    pairs = {}
    for item in items:
        name, equals, value = item.partition("=")
        if not (equals and name.strip() and value.strip()):
            raise click.BadParameter(f"write NAME=VALUE, not {item!r}.")
        pairs[name.strip()] = value.strip()
    return pairs


def _typed(text: str) -> Any:
    """Read a TOML value; else a list of them with commas between; else keep the text."""
    try:
        return tomllib.loads(f"value = {text.lower() if text in ('True', 'False') else text}")[
            "value"
        ]
    except (tomllib.TOMLDecodeError, RecursionError):
        is_list = "," in text and "(" not in text
        return [_typed(part.strip()) for part in text.strip("[]").split(",")] if is_list else text


def model_options(function: Callable[..., Any]) -> Callable[..., Any]:
    """Add --population, --set and --prior. The command receives the factory's ``options``."""

    @click.option("--population", type=float, metavar="N", help="People at risk.")
    @click.option(
        "--set",
        "chosen",
        multiple=True,
        metavar="NAME=VALUE",
        callback=_pairs,
        help="An option of the model, as in noise=negative_binomial. Commas make a list.",
    )
    @click.option(
        "--prior",
        "priors",
        multiple=True,
        metavar="NAME=PRIOR",
        callback=_pairs,
        help='As in "rho=Normal(4, 1)"; a number holds the parameter fixed.',
    )
    @functools.wraps(function)
    def with_options(
        *arguments: Any, population: Any, chosen: Any, priors: Any, **keywords: Any
    ) -> Any:
        options = {name.replace("-", "_"): _typed(value) for name, value in chosen.items()}
        if taken := sorted(options.keys() & _NOT_OPTIONS):
            raise click.UsageError(
                f"{taken[0]} is not an option of a model, so --set cannot set it."
            )
        options.update({} if population is None else {"population": population})
        options.update({"priors": priors} if priors else {})
        return function(*arguments, options=options, **keywords)

    return with_options


def fit_options(function: Callable[..., Any]) -> Callable[..., Any]:
    """Add --seed, --draws and the like. The command receives those given as ``settings``."""

    @functools.wraps(function)
    def with_settings(*arguments: Any, **keywords: Any) -> Any:
        given = {name: keywords.pop(name, None) for name in (*_FLAGS, "sampler")}
        settings = {name: value for name, value in given.items() if value is not None}
        return function(*arguments, settings=settings, **keywords)

    command: Callable[..., Any] = with_settings
    for name, setting in reversed(_FLAGS.items()):
        kind = click.IntRange(min=0) if name == "seed" else setting.kind
        command = click.option(f"--{name.replace('_', '-')}", type=kind, help=setting.help)(command)
    return command


def out_option(default: str | None) -> Callable[..., Any]:
    """Return the option --out, for a folder."""
    return click.option(
        "--out", default=default, show_default=True, metavar="DIR", help="The folder to write to."
    )


def say(text: object) -> None:
    """Print progress on standard error."""
    click.echo(terminal_text(text), err=True)


def show(text: object) -> None:
    """Print a result on standard output."""
    click.echo(terminal_text(text))
