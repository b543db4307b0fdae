"""The options of every command that runs many tasks."""

import functools
from collections.abc import Callable
from typing import Any

import click


def executor_options(function: Callable[..., Any]) -> Callable[..., Any]:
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
