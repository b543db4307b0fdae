"""A hash of all that a task's result depends on: its values, the files they name, and the code."""

import copyreg
import dataclasses
import dis
import functools
import hashlib
import importlib
import importlib.util
import itertools
import json
import os
import sys
import sysconfig
import types
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

import epibayes
from epibayes.errors import OptionError
from epibayes.files import checksum
from epibayes.tagged_json import encode

_PACKAGE = epibayes.__name__
_LOOKUPS = ("LOAD_GLOBAL", "LOAD_NAME")
_INSTALLED = {"site-packages", "dist-packages"}


def _digest(spelt: Any) -> str:
    return hashlib.sha256(json.dumps(spelt).encode()).hexdigest()[:32]


@functools.cache
def _package_digest() -> str:
    """Hash this package's sources, since a checkout changes while its version does not."""
    sources = sorted(Path(epibayes.__file__).parent.rglob("*.py"))
    return _digest([epibayes.__version__, *map(checksum, sources)])


@functools.cache
def _is_library(package: str) -> bool:
    """Tell an installed package, known by its version, from the user's own code."""
    if package in ("", "__main__"):
        return False
    try:
        spec = importlib.util.find_spec(package)
    except (ImportError, ValueError):
        spec = None
    if spec is None:  # made by exec, or loaded from a path
        return False
    place = Path(spec.origin or next(iter(spec.submodule_search_locations or ()), ""))
    is_standard = not spec.has_location and spec.origin is not None
    is_standard |= place.is_relative_to(sysconfig.get_path("stdlib"))
    return package == _PACKAGE or is_standard or bool(_INSTALLED & set(place.parts))


def _package_of(module: Any) -> str:
    return str(module or "").partition(".")[0]


class Fingerprints:
    """Hashes that are the same in any process, and differ if a result could.

    Libraries count by their names and versions. The user's functions and classes count by their
    code as it is loaded, which a notebook has too, and by all that this code refers to.

    Attributes
    ----------
    modules : set of str
        The user's modules that were met.
    files : dict
        The checksum of each file that was met.
    """

    def __init__(self) -> None:
        self.modules: set[str] = set()
        self.files: dict[Path, str | None] = {}
        self._own_packages: set[str] = set()
        # By id, each with its object so that the id is not used again.
        self._code: dict[int, tuple[Any, str]] = {}
        self._seen: dict[int, tuple[Any, str]] = {}
        self._in_code = False

    def of(self, value: Any) -> str:
        """Hash a value, with the version of this package."""
        self._seen = {}
        return _digest([_package_digest(), self._spell(value)])

    def _spell(self, value: Any) -> Any:
        match value:
            case str() | os.PathLike():
                return self._file(os.fsdecode(value)) or os.fsdecode(value)
            case Mapping():
                return {"mapping": [[self._plain(k), self._spell(v)] for k, v in value.items()]}
            case list() | tuple():
                kind = type(value) if hasattr(value, "_fields") else isinstance(value, list)
                return [self._plain(kind), *map(self._spell, value)]
            case set() | frozenset():
                return {"set": sorted(json.dumps(self._spell(item)) for item in value)}
        return self._plain(value)

    def _plain(self, value: Any) -> Any:
        return encode(value, self._object)

    def _file(self, text: str, folder: Any = "") -> Any:
        """Return the name and checksum of the file that a text names, if it names one."""
        with suppress(OSError, ValueError, RuntimeError):
            if (path := Path(folder, Path(text).expanduser())).is_file():
                if path not in self.files:
                    self.files[path] = checksum(path)
                return {"file": [path.name, self.files[path]]}
        return None

    def _object(self, value: Any) -> str:
        if not self._in_code and isinstance(value, types.FunctionType | type):
            return self._entry_point(value)
        if id(value) not in self._seen:
            self._seen[id(value)] = value, "itself"
            self._seen[id(value)] = value, _digest(self._parts(value))
        return self._seen[id(value)][1]

    def _entry_point(self, value: Any) -> str:
        """Hash a function or class among a task's arguments, once for all tasks."""
        if id(value) not in self._code:
            ancestry = {_package_of(base.__module__) for base in getattr(value, "__mro__", ())}
            # A factory or a forecaster can be edited and installed again under the same version.
            if hasattr(value, "traits") or _PACKAGE in ancestry:
                self._own_packages |= {_package_of(value.__module__)} - {_PACKAGE}
            outer, self._seen, self._in_code = self._seen, {}, True
            try:
                self._code[id(value)] = value, self._object(value)
            finally:
                self._seen, self._in_code = outer, False
        return self._code[id(value)][1]

    def _is_users(self, module: Any) -> bool:
        package = _package_of(module)
        if package not in self._own_packages and _is_library(package):
            return False
        self.modules.add(str(module))
        return True

    def _library(self, module: Any, name: str) -> list[Any]:
        package = sys.modules.get(_package_of(module))
        return [module, name, str(getattr(package, "__dict__", {}).get("__version__"))]

    def _parts(self, value: Any) -> Any:
        match value:
            case bytes() | bytearray():
                return hashlib.sha256(value).hexdigest()
            case os.PathLike() | set() | frozenset():
                return self._spell(value)
            case types.ModuleType():
                return self._module(value, None)
            case type():
                return self._class(value)
            case types.FunctionType():
                return self._function(value)
            case types.MethodType():
                return self._spell([value.__func__, value.__self__])
            case property():
                return self._spell(value.fget)
            case functools.cached_property():
                return self._spell(value.func)
        if dataclasses.is_dataclass(value):
            fields = {item.name: getattr(value, item.name) for item in dataclasses.fields(value)}
            return self._spell([type(value), fields])
        if callable(wrapped := getattr(value, "__wrapped__", None)):  # as by a cache, or Numba
            is_users = self._is_users(type(value).__module__)
            return self._spell([type(value), wrapped, is_users and getattr(value, "__dict__", {})])
        # SciPy's distributions hold NumPy's global generator, which each process seeds anew.
        return "global" if value is np.random.mtrand._rand else self._state(value)

    def _state(self, value: Any) -> Any:
        """Spell out any other object by what a copy of it would be made from."""
        try:
            reduce = copyreg.dispatch_table.get(type(value))
            state = reduce(value) if reduce else value.__reduce_ex__(4)
            if isinstance(state, str):
                return self._library(getattr(value, "__module__", None), state)
            return self._spell([list(x) if isinstance(x, Iterator) else x for x in state])
        except Exception:  # a lock, say, or an open file
            if self._in_code:
                return self._spell(type(value))
            raise OptionError(
                f"Finished tasks are found by their inputs, and {value!r} cannot be told from "
                "others. Use plain values, dataclasses and functions."
            ) from None

    def _class(self, kind: type) -> Any:
        # A class that exec or a function of the standard library made is put down to that library.
        is_adopted = kind.__module__ in ("builtins", "abc", "types") and any(
            isinstance(member, types.FunctionType) and self._is_users(member.__module__)
            for member in vars(kind).values()
        )
        if not is_adopted and not self._is_users(kind.__module__):
            return self._library(kind.__module__, kind.__qualname__)
        # Python's own entries hold line numbers, and what it has cached.
        members = {
            name: member
            for name, member in sorted(vars(kind).items())
            if not name.startswith(("__", "_abc_")) or isinstance(member, types.FunctionType)
        }
        return [kind.__qualname__, self._spell([kind.__bases__, members])]

    def _function(self, function: types.FunctionType) -> Any:
        # A decorator's wrapper bears the name of another module than its own.
        home, held = function.__globals__.get("__name__"), []
        for cell in function.__closure__ or ():
            with suppress(ValueError):  # it is empty
                held.append(cell.cell_contents)
        if not self._is_users(home):
            added = [vars(function).get(name) for name in ("__wrapped__", "traits")]
            inner = added if added[0] else held
            return [self._library(home, function.__qualname__), self._spell(inner)]
        defaults = [function.__defaults__, function.__kwdefaults__]
        body = self._body(function.__code__, function.__globals__)
        return [function.__qualname__, body, self._spell([*defaults, held, vars(function)])]

    def _body(self, code: types.CodeType, scope: Mapping[str, Any]) -> Any:
        """Spell out code without its line numbers, and with whatever it looks up or imports."""
        folder, constants = Path(scope.get("__file__") or "").parent, []
        for constant in code.co_consts:
            if isinstance(constant, types.CodeType):
                constants.append(self._body(constant, scope))
            else:
                beside = isinstance(constant, str) and self._file(constant, folder)
                constants.append([self._spell(constant), beside or None])
        # A module that is handed on, and not just asked for a member, may be asked for any.
        instructions = [
            step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"
        ]
        whole = {
            step.argval
            for step, following in itertools.pairwise(instructions)
            if step.opname in _LOOKUPS and following.opname not in ("LOAD_ATTR", "LOAD_METHOD")
        }
        used = {
            name: self._module(value, None if name in whole else _names_in(code))
            if isinstance(value, types.ModuleType)
            else self._spell(value)
            for name, value in self._looked_up(instructions, scope)
        }
        signature = [code.co_argcount, code.co_kwonlyargcount, code.co_varnames]
        steps = (code.co_code + code.co_exceptiontable).hex()
        return [steps, signature, code.co_names, constants, used]

    def _looked_up(self, steps: list[dis.Instruction], scope: Mapping[str, Any]) -> Iterator[Any]:
        for at, step in enumerate(steps):
            name = step.argval
            if step.opname in _LOOKUPS and name in scope:
                # What is only added to a list cannot bear on the result.
                is_log = isinstance(scope[name], list) and steps[at + 1].argval == "append"
                if not is_log and name != "__file__":
                    yield name, scope[name]
            elif step.opname == "IMPORT_NAME":
                with suppress(ImportError):  # the task will say so, if it comes to this line
                    relative = "." * steps[at - 2].argval + name
                    name = importlib.util.resolve_name(relative, scope.get("__package__"))
                    if self._is_users(name):
                        yield f"import {name}", importlib.import_module(name)

    def _module(self, module: types.ModuleType, names: Any, within: tuple[Any, ...] = ()) -> Any:
        """Spell out those members of a user's module that have one of these names; all if None."""
        if module in within or not self._is_users(module.__name__):
            return self._library(module.__name__, "")
        return {
            name: self._module(member, names, (*within, module))
            if isinstance(member, types.ModuleType)
            else self._spell(member)
            for name, member in sorted(vars(module).items())
            if not name.startswith("__") and (names is None or name in names)
        }


def _names_in(code: types.CodeType) -> set[str]:
    """Return the attributes that code may ask for, as by a dot or by getattr."""
    return {*code.co_names, *(text for text in code.co_consts if isinstance(text, str))}
