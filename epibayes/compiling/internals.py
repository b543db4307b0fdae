"""What we use of Numba and nutpie that they do not promise to keep, and whether it is still there.

Each part that relies on such internals has a slower route, which needs only public functions:

=========  ====================================================================================
Kernels    Plain ``numba.njit`` and ``numba.cfunc``. The store and the emitter go with them.
Store      Nothing is read from the disk or written to it.
Emitter    PyMC's own compiler builds the density.
NUTS       nutpie calls the density as a Python function.
=========  ====================================================================================
"""

import functools
import importlib
import inspect
import sys
import warnings
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import numba

from epibayes.errors import EpibayesError, EpibayesWarning, warn

Result = TypeVar("Result")

KERNELS, STORE, EMITTER, NUTS = "kernels", "store", "emitter", "NUTS"
SLOWER = "epibayes is taking a slower route"  # how the warning begins

_OPTIONS = "numba.core.cpu:CPUTargetOptions"
_PRIVATE_OPTIONS = ("_nrt", "forceinline", "no_cfunc_wrapper", "no_cpython_wrapper")
# The names under each owner. After a slash is the number of arguments that we pass, where a change
# would show only in the middle of someone else's compiling. What exists only on an instance, such
# as a function's `_cache`, and all of nutpie, is left to `either`. Owners are never instances:
# merely reading `nrt` from Numba's shared context spoils all that it compiles afterwards.
USED = {
    KERNELS: {
        _OPTIONS: " ".join(_PRIVATE_OPTIONS),
        "numba.core.callconv:CPUCallConv": "call_function/6 get_function_type/3"
        " return_status_propagate/3",
        "numba.core.callconv:Status": "is_error",
        "numba.core.ccallback:": "CFunc/4 CFunc.compile",
        "numba.core.cgutils:": "for_range/2 get_or_insert_function/3 if_unlikely/2 unpack_tuple/2"
        " Structure._getvalue/1",
        "numba.core.codegen:JITCodeLibrary": "get_pointer_to_function",
        "numba.core.compiler:CompileResult": "entry_point fndesc library",
        "numba.core.cpu:CPUContext": "call_conv",
        "numba.core.funcdesc:FunctionDescriptor": "llvm_cfunc_wrapper_name llvm_func_name",
        "numba.np.arrayobj:": "_empty_nd_impl/4",
        "numba:types": "unliteral/1",
        "llvmlite.binding:": "add_symbol/2",
    },
    STORE: {
        "numba.core.bytecode:FunctionIdentity": "_unique_ids",
        "numba.core.codegen:JITCodeLibrary": "has_dynamic_globals",
        "numba.core.codegen:JITCPUCodegen": "magic_tuple",
        "numba.core.compiler:CompileResult": "_rebuild _reduce lifted",
        "numba.core.compiler_lock:": "global_compiler_lock",
        "numba.core.cpu:CPUContext": "codegen",
        "numba.core.registry:": "cpu_target",
        "numba.core.runtime:": "rtsys.initialize",
        "numba.core.serialize:": "dumps",
    },
    EMITTER: {
        "numba.core.cgutils:": "alloca_once alloca_once_value global_constant make_bytearray"
        " voidptr_t",
        "numba.core.cpu:CPUContext": "add_linking_libs call_internal_no_propagate cast"
        " get_data_type nrt pack_value unpack_value",
        "numba.core.runtime.context:NRTContext": "decref",
        "numba.np.arrayobj:": "make_array populate_array",
        "numba.np.numpy_support:": "from_dtype",
        "llvmlite.binding:": "address_of_symbol",
        "llvmlite.ir:": "Module.get_unique_name Type.as_pointer",
    },
}
# How a library shows that it is not what we wrote for. A fault in compiled code is a NumbaError.
_CHANGES = (AttributeError, ImportError, LookupError, TypeError, ValueError)

_given_up: dict[str, str] = {}  # each part's reason
_said: list[str] = []


def _lack(owner: str, entry: str) -> str | None:
    """Say what is wrong with one name, if anything is."""
    path, _, start = owner.partition(":")
    name, _, count = entry.partition("/")
    try:
        found: Any = importlib.import_module(path)
        for step in filter(None, f"{start}.{name}".split(".")):
            path += f".{step}"
            found = getattr(found, step)
    except (AttributeError, ImportError):
        return f"{path} is missing"
    try:
        if count:
            inspect.signature(found).bind(*range(int(count)))
    except TypeError:
        return f"{path} takes other arguments"
    return None


@functools.cache
def lacking(part: str) -> tuple[str, ...]:
    """Say which of a part's internals are missing or have changed, with no warning."""
    owners = USED.get(part, {}).items()
    lacks = (_lack(owner, entry) for owner, entries in owners for entry in entries.split())
    return tuple(filter(None, lacks))


def report(reason: str) -> None:
    """Give the warning, unless this process has given it. Under `quietly` it is kept for later."""
    muted = any(rule[:3] == ("ignore", None, EpibayesWarning) for rule in warnings.filters)
    if not (_said or muted):
        _said.append(reason)
        libraries = (name for name in ("numba", "llvmlite", "nutpie") if name in sys.modules)
        versions = ", ".join(f"{name} {sys.modules[name].__version__}" for name in libraries)
        warn(
            f"{SLOWER}: {reason.rstrip('.')}. The results are the same. "
            f"This is with {versions}; for full speed, use versions that this release supports."
        )


def give_up(reason: str, part: str = EMITTER) -> None:
    """Send a part by its public route from now on, and say why."""
    _given_up.setdefault(part, reason)
    report(reason)


def usable(part: str) -> bool:
    """Whether a part may use internals. If it may not, the warning has been given."""
    for need in [part] if part == NUTS else [KERNELS, part]:
        if lacking(need):
            give_up(", ".join(dict.fromkeys(lack for each in USED for lack in lacking(each))), need)
        if need in _given_up:
            report(_given_up[need])
            return False
    return True


def either(part: str, usual: Callable[[], Result], public: Callable[[], Result]) -> Result:
    """Do a piece of work with a part's internals, or without them if they fail."""
    if not usable(part):
        return public()
    try:
        return usual()
    except EpibayesError:
        raise
    except _CHANGES as error:
        reason = f"{type(error).__name__}: {error}".splitlines()[0]
    result = public()  # if this fails too, the fault is in the work and not in the internals
    give_up(f"an internal of {'nutpie' if part == NUTS else 'Numba'} has changed ({reason})", part)
    return result


def can_emit(symbols: Iterable[str] = ()) -> bool:
    """Whether our own LLVM emitter may be used, for code that calls these C functions.

    LLVM ends the process when it cannot resolve a symbol, so they are looked up beforehand.
    """
    if usable(EMITTER):
        from llvmlite.binding import address_of_symbol

        numba.njit(lambda: None)  # starts LLVM's engine, which loads the symbols of the process
        names = (name for name in symbols if not name.startswith("llvm."))
        if absent := [name for name in names if not address_of_symbol(name)]:
            give_up(f"LLVM cannot find the C function {', '.join(absent)}")
    return usable(EMITTER)


def part_of_kernel(**options: Any) -> Any:
    """Return ``numba.njit`` for a function that only compiled code calls.

    Private options, which change only the speed, are left out where Numba does not know them.
    """
    options.update(no_cpython_wrapper=True, no_cfunc_wrapper=True)
    unknown = [name for name in _PRIVATE_OPTIONS if _lack(_OPTIONS, name)]
    return numba.njit(**{name: value for name, value in options.items() if name not in unknown})
