"""Many independent tasks, on local worker processes or any executor."""

import os
import pickle
import sys
from collections import deque
from collections.abc import Callable, Hashable, Iterator, Mapping
from concurrent import futures
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import cloudpickle
import loky

from epibayes.errors import EpibayesError, OptionError, check_whole
from epibayes.files import StrPath
from epibayes.progress import progress_bar
from epibayes.workflows.tasks import store as task_store
from epibayes.workflows.tasks.cluster import Watch
from epibayes.workflows.tasks.fingerprints import Fingerprints

Key = TypeVar("Key", bound=Hashable)
Tasks = Mapping[Key, Mapping[str, Any]]
# A result and no message, or no result and why.
Outcome = tuple[Any, str | None]

# Workers stay this long, so that the next batch finds its code imported and compiled.
_IDLE_SECONDS = 60
_WATCH_SECONDS = 1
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
    *,
    receive: Callable[[Key, Any], Any] | None = None,
    still_holds: Callable[[Key, Any], bool] | None = None,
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
        Each result is kept here as it arrives, under a hash of the function and the arguments,
        with the code and the files that they name, and is read back in place of running the same
        task again. Results must then be made of numbers, text, dates, lists, tuples, dicts, NumPy
        arrays and pandas objects. Only this process needs to reach the folder.
    progress : bool
        Show the progress bar.
    receive : callable, optional
        Called in this process with each key and new result. It returns what to keep of that.
    still_holds : callable, optional
        Called with each key and result that is read back. If it says no, the task runs again.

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
            result = task_store.load(path)
            if still_holds is None or still_holds(key, result):
                results[key] = result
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
            if failure is None and receive is not None:
                try:
                    result = receive(key, result)
                except EpibayesError as error:
                    failure = str(error)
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


def _attempt_packed(packed: bytes) -> Outcome:
    return _attempt(*pickle.loads(packed))


def _call(function: Callable[..., Any], arguments: Mapping[str, Any], code: Any) -> tuple[Any, ...]:
    """Return what to submit. With `code`, a `Fingerprints`, the user's code is sent whole.

    A worker that imported it by name might lack it, or hold it as it was before an edit.
    """
    added = []
    try:
        if code is not None:
            code.of([function, arguments])
            names = code.modules & sys.modules.keys() - cloudpickle.list_registry_pickle_by_value()
            for module in (sys.modules[name] for name in names):
                cloudpickle.register_pickle_by_value(module)
                added.append(module)
        if added:
            return _attempt_packed, cloudpickle.dumps((function, dict(arguments)))
    except Exception:  # it uses something, such as a lock, that only an import can make
        pass
    finally:
        for module in added:
            cloudpickle.unregister_pickle_by_value(module)
    return _attempt, function, dict(arguments)


def _submit(pool: Any, call: tuple[Any, ...], refusal: Any = futures.BrokenExecutor) -> Any:
    try:
        return pool.submit(*call)
    except refusal as error:
        failed: futures.Future = futures.Future()
        failed.set_exception(error)
        return failed


def _on_executor(function: Callable[..., Any], tasks: Tasks[Key], executor: Any) -> Any:
    running: dict[futures.Future, Key] = {}
    watch = Watch.of(executor)
    # Dask refuses with a plain Exception once its scheduler is gone.
    code, refusal = (Fingerprints(), Exception) if watch else (None, futures.BrokenExecutor)
    try:
        for key, arguments in tasks.items():
            running[_submit(executor, _call(function, arguments, code), refusal)] = key
        while running:
            done = futures.wait(running, _WATCH_SECONDS, futures.FIRST_COMPLETED).done
            for future in done:
                if watch and (future.cancelled() or (future.exception() and watch.lost())):
                    yield running.pop(future), (None, watch.cut_off())
                else:
                    yield running.pop(future), _outcome(future)
            if watch and done:
                watch.heard()
            elif watch and (trouble := watch.trouble()):
                for future, key in running.items():
                    finished = future.done() and not future.cancelled()
                    yield key, _outcome(future) if finished else (None, trouble)
                break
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
    pool, code = None, Fingerprints()
    try:
        while queue or running:
            while queue and len(running) < workers:
                key, pool = queue.popleft(), _local_pool(min(workers, len(tasks)))
                running[_submit(pool, _call(function, tasks[key], code))] = key
            for future in futures.wait(running, return_when=futures.FIRST_COMPLETED).done:
                if isinstance(future.exception(), futures.BrokenExecutor):
                    suspects.append(running.pop(future))
                else:
                    yield running.pop(future), _outcome(future)
        for key in suspects:
            pool = _local_pool(1)
            running[future := _submit(pool, _call(function, tasks[key], code))] = key
            died = isinstance(future.exception(), futures.BrokenExecutor)
            running.clear()
            lost = (None, "Its worker process died twice, perhaps for lack of memory.")
            yield key, lost if died else _outcome(future)
    finally:
        if running and pool is not None:
            pool.shutdown(wait=True, kill_workers=True)
