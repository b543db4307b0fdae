"""Many independent tasks, on local worker processes or any executor."""

import os
from collections import deque
from collections.abc import Callable, Hashable, Iterator, Mapping
from concurrent import futures
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import loky

from epibayes.errors import EpibayesError, OptionError, check_whole
from epibayes.files import StrPath
from epibayes.progress import progress_bar
from epibayes.workflows.tasks import store as task_store

Key = TypeVar("Key", bound=Hashable)
Tasks = Mapping[Key, Mapping[str, Any]]
# A result and no message, or no result and why.
Outcome = tuple[Any, str | None]

# Workers stay this long, so that the next batch finds its code imported and compiled.
_IDLE_SECONDS = 60
_THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


@dataclass(frozen=True)
class TaskResults(Generic[Key]):
    """What became of each task, in the order given.

    Attributes
    ----------
    results : dict
        The value of each task that finished.
    failures : dict
        For each other task, why it failed.
    resumed : list
        The tasks whose results were read from disk.
    """

    results: dict[Key, Any]
    failures: dict[Key, str]
    resumed: list[Key]


def run_tasks(
    function: Callable[..., Any],
    tasks: Tasks[Key],
    description: str = "Working",
    executor: Any = None,
    workers: int | None = None,
    folder: StrPath | None = None,
    progress: bool = True,
) -> TaskResults[Key]:
    """Call ``function(**arguments)`` for every task. One that fails does not stop the rest.

    Parameters
    ----------
    function : callable
        Defined at the top of a module. Any seed belongs among its arguments.
    tasks : mapping
        The keyword arguments of each task, under a key of the caller's choice.
    description : str
        The label of the progress bar.
    executor : concurrent.futures.Executor or distributed.Client, optional
        Where tasks run. It is left open. The default is worker processes on this machine.
    workers : int, optional
        How many of those; one a core by default. With 1, tasks run in this process.
    folder : path, optional
        Each result is kept here as it arrives, under a hash of the function's name and the
        arguments, and is read back in place of running the same task again. Results must then be
        made of numbers, text, dates, lists, tuples, dicts, NumPy arrays and pandas objects.
        Only this process needs to reach the folder.
    progress : bool
        Show the progress bar.

    Returns
    -------
    TaskResults
    """
    executor = _as_executor(executor)
    workers = loky.cpu_count() if workers is None else check_whole("workers", workers)
    store = None if folder is None else task_store.TaskStore(folder, function)
    paths = {key: store.path(arguments) for key, arguments in tasks.items()} if store else {}
    results, failures = {}, {}
    for key, path in paths.items():
        with suppress(LookupError):
            results[key] = task_store.load(path)
    resumed = list(results)
    waiting = {key: arguments for key, arguments in tasks.items() if key not in results}

    if executor is not None:
        outcomes = _on_executor(function, waiting, executor)
    elif workers == 1 or len(tasks) == 1:
        outcomes = ((key, _attempt(function, arguments)) for key, arguments in waiting.items())
    else:
        outcomes = _on_local_workers(function, waiting, workers)
    with progress_bar(description, progress) as advance, closing(outcomes):
        for key, (result, failure) in outcomes:
            if failure is None:
                results[key] = result
                if store:
                    task_store.save(paths[key], result)
            else:
                failures[key] = failure
            advance((len(results) + len(failures)) / len(tasks))
    return TaskResults(
        {key: results[key] for key in tasks if key in results},
        {key: failures[key] for key in tasks if key in failures},
        resumed,
    )


@contextmanager
def dask_executor(address: str | None) -> Iterator[futures.Executor | None]:
    """Connect to the Dask scheduler at `address` for a block; with no address, yield None."""
    if address is None:
        yield None
        return
    try:
        import distributed
    except ImportError:
        raise OptionError("A scheduler needs Dask: pip install 'epibayes[dask]'.") from None
    try:
        client = distributed.Client(address, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise OptionError(f"No Dask scheduler answers at {address!r}: {error}") from None
    with closing(client):
        yield _as_executor(client)


def _as_executor(executor: Any) -> Any:
    if hasattr(executor, "get_executor"):
        return executor.get_executor(pure=False)
    if executor is not None and not hasattr(executor, "submit"):
        raise OptionError(
            f"executor must be a concurrent.futures executor or a Dask client, not {executor!r}."
        )
    return executor


def _explain(error: BaseException) -> str:
    return str(error) if isinstance(error, EpibayesError) else f"{type(error).__name__}: {error}"


def _attempt(function: Callable[..., Any], arguments: Mapping[str, Any]) -> Outcome:
    # Text travels back from any worker, which not every exception does.
    try:
        return function(**arguments), None
    except Exception as error:
        return None, _explain(error)


def _outcome(future: futures.Future) -> Outcome:
    try:
        return future.result()
    except Exception as error:
        return None, _explain(error)


def _submit(pool: Any, function: Callable[..., Any], arguments: Mapping[str, Any]) -> Any:
    try:
        return pool.submit(_attempt, function, dict(arguments))
    except futures.BrokenExecutor as error:
        failed: futures.Future = futures.Future()
        failed.set_exception(error)
        return failed


def _on_executor(function: Callable[..., Any], tasks: Tasks[Key], executor: Any) -> Any:
    running: dict[futures.Future, Key] = {}
    try:
        for key, arguments in tasks.items():
            running[_submit(executor, function, arguments)] = key
        for future in futures.as_completed(running):
            yield running.pop(future), _outcome(future)
    finally:
        for future in running:
            future.cancel()


def _local_pool(workers: int) -> Any:
    # Unlike multiprocessing, loky does not import the user's script again in each worker.
    ours = {name: value for name, value in os.environ.items() if name.startswith("EPIBAYES_")}
    return loky.get_reusable_executor(
        workers,
        timeout=_IDLE_SECONDS,
        initializer=os.chdir,
        initargs=(os.path.realpath(os.curdir),),
        env={**ours, **dict.fromkeys(_THREAD_LIMITS, "1")},
    )


def _on_local_workers(function: Callable[..., Any], tasks: Tasks[Key], workers: int) -> Any:
    """Run tasks in a pool that is replaced if a worker dies.

    A death fails every task in the pool, so few are handed over at a time, and each of those
    runs again alone, to find the one at fault.
    """
    queue, suspects = deque(tasks), []
    running: dict[futures.Future, Key] = {}
    pool = None
    try:
        while queue or running:
            while queue and len(running) < workers:
                key, pool = queue.popleft(), _local_pool(min(workers, len(tasks)))
                running[_submit(pool, function, tasks[key])] = key
            for future in futures.wait(running, return_when=futures.FIRST_COMPLETED).done:
                if isinstance(future.exception(), futures.BrokenExecutor):
                    suspects.append(running.pop(future))
                else:
                    yield running.pop(future), _outcome(future)
        for key in suspects:
            pool = _local_pool(1)
            running[future := _submit(pool, function, tasks[key])] = key
            died = isinstance(future.exception(), futures.BrokenExecutor)
            running.clear()
            lost = (None, "Its worker process died twice, perhaps for lack of memory.")
            yield key, lost if died else _outcome(future)
    finally:
        if running and pool is not None:
            pool.shutdown(wait=True, kill_workers=True)
