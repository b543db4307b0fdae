"""Compiled functions on disk, one checksummed file each.

Numba's own cache is tied to a source file's date, cannot hold generated code, and crashes on a
damaged entry. Here the name is a hash of everything that shaped the code, so an upgrade looks
under another name, and files are swapped in whole, so processes need no lock.
"""

import contextlib
import hashlib
import itertools
import os
import pickle
import secrets
import sys
from typing import Any

import llvmlite
import numba
import numpy as np

from epibayes.compiling import internals
from epibayes.compiling.internals import STORE
from epibayes.errors import EpibayesError
from epibayes.files import cache_folder, write_bytes
from epibayes.version import __version__

_CHECKSUM_BYTES = 32


def _renumber_functions() -> None:
    # Numba numbers functions from 1 in every process and puts the number in the symbol, so code
    # cached by two processes could share a symbol and the linker would keep only one body.
    from numba.core import bytecode

    bytecode.FunctionIdentity._unique_ids = itertools.count(secrets.randbits(62))


if not internals.lacking(STORE):
    _renumber_functions()
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=_renumber_functions)


def _context() -> Any:
    from numba.core.registry import cpu_target

    return cpu_target.target_context


def digest(*parts: object) -> str:
    """Hash the parts together with the versions and the processor that the code is built for."""
    versions = (__version__, sys.version, numba.__version__, llvmlite.__version__, np.__version__)
    machine = internals.either(STORE, lambda: _context().codegen().magic_tuple(), lambda: None)
    return hashlib.sha256(repr((parts, versions, machine)).encode()).hexdigest()[:32]


def load(key: str) -> Any:
    """Return the compiled function stored under `key`, or None if it is absent or damaged."""
    from numba.core import compiler
    from numba.core.compiler_lock import global_compiler_lock
    from numba.core.runtime import rtsys

    try:
        content = (cache_folder("compiled") / key).read_bytes()
    except (OSError, EpibayesError):
        return None
    checksum, payload = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
    if hashlib.sha256(key.encode() + payload).digest() != checksum:
        return None
    with global_compiler_lock:
        # Numba's own cache would also import all that it can compile, which takes a second.
        rtsys.initialize(_context())
        return compiler.CompileResult._rebuild(_context(), *pickle.loads(payload))


class Recorder:
    """Stands in for the cache of a Numba function, to catch and store what it compiles."""

    def __init__(self, key: str | None) -> None:
        self.key = key
        self.result: Any = None

    def load_overload(self, signature: Any, context: Any) -> None:
        """Report a miss: the caller has already looked."""

    def save_overload(self, signature: Any, result: Any) -> None:
        """Keep the result, and write it out unless it holds addresses of this process."""
        self.result = result
        internals.either(STORE, lambda: self._write(result), lambda: None)

    def _write(self, result: Any) -> None:
        from numba.core import serialize

        if self.key is None or result.library.has_dynamic_globals or result.lifted:
            return
        payload = serialize.dumps(result._reduce())
        checksum = hashlib.sha256(self.key.encode() + payload).digest()
        # A full disk costs the next run its wait, and nothing more.
        with contextlib.suppress(EpibayesError):
            write_bytes(cache_folder("compiled") / self.key, checksum + payload)
