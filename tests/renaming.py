"""Rename an internal of a library, as this package would see it.

A release that renames something changes its own uses too, so all other code still finds the name.
"""

import contextlib
import functools
import inspect
import pkgutil
import sys
from types import ModuleType

import numba
import pytest

from epibayes.errors import EpibayesWarning


def called_by_us():
    """Whether the caller of the function that asks is in the package."""
    frame = sys._getframe(2)
    while frame.f_code.co_filename.startswith("<frozen importlib"):
        frame = frame.f_back
    return frame.f_globals.get("__name__", "").startswith("epibayes.")


class Hidden:
    """An attribute of a class or of its instances, which we can neither read nor set."""

    def __init__(self, owner, name):
        self.name, self.real = name, inspect.getattr_static(owner, name, None)

    def __get__(self, instance, owner):
        if called_by_us():
            raise AttributeError(f"{owner.__name__} has no attribute {self.name!r}")
        if self.name in getattr(instance, "__dict__", ()):
            return vars(instance)[self.name]
        bind = getattr(self.real, "__get__", None)
        return bind(instance, owner) if bind else self.real

    def __set__(self, instance, value):
        if not called_by_us():
            vars(instance)[self.name] = value


def hide(patch, path):
    """Hide what a dotted path names, until the `pytest.MonkeyPatch` is undone."""
    start, _, name = path.rpartition(".")
    owner = pkgutil.resolve_name(start)
    if isinstance(owner, ModuleType):
        patch.setattr(owner, "__class__", type("Module", (type(owner),), {}))
    owner = owner if isinstance(owner, type) else type(owner)
    patch.setattr(owner, name, Hidden(owner, name), raising=False)
    if start.endswith("TargetOptions"):
        _refuse_option(patch, name)


def _refuse_option(patch, name):
    real = numba.njit

    def njit(*arguments, **options):
        if name in options and called_by_us():
            raise KeyError(f"Unrecognized options: {name}")
        return real(*arguments, **options)

    patch.setattr(numba, "njit", njit)


def start_afresh(patch):
    """Forget what was found missing and what was said, until the patch is undone."""
    from epibayes.compiling import internals

    patch.setattr(internals, "_given_up", {})
    patch.setattr(internals, "_said", [])
    patch.setattr(internals, "lacking", functools.cache(internals.lacking.__wrapped__))


@contextlib.contextmanager
def one_warning(naming):
    """Expect exactly one of our warnings, which names the cause and what it means."""
    with pytest.warns(EpibayesWarning) as caught:
        yield
    (said,) = (str(item.message) for item in caught if item.category is EpibayesWarning)
    assert naming in said
    assert "slower" in said
    assert "results are the same" in said
