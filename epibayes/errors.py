"""Errors and warnings that the user can act on."""

import difflib
import inspect
import math
import numbers
import secrets
import warnings
from collections.abc import Iterable
from typing import Any

from epibayes.text import terminal_text

_OURS = (__package__, "contextlib")  # which stands between a caller and our context managers


class EpibayesError(Exception):
    """Something the user can mend. The message names the file, row, date or argument."""


class DataError(EpibayesError, ValueError):
    """The counts, or the file that holds them, cannot be used."""


class OptionError(EpibayesError, ValueError):
    """An argument, prior, flow or study key is wrong."""


class SamplingError(EpibayesError, RuntimeError):
    """The model cannot be sampled on these data."""


class EpibayesWarning(UserWarning):
    """Something was understood, but perhaps not as the user meant it."""


def warn(*sentences: str) -> None:
    """Raise an `EpibayesWarning` for each, which points at the first caller outside the package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _OURS:
        frame, level = frame.f_back, level + 1
    for sentence in dict.fromkeys(sentences):
        warnings.warn(terminal_text(sentence), EpibayesWarning, stacklevel=level)


def quietly() -> warnings.catch_warnings:
    """Return a context without our warnings, for work that repeats what has already given them."""
    return warnings.catch_warnings(action="ignore", category=EpibayesWarning)


def first_line(error: BaseException) -> str:
    """Name another library's error, without the pages that PyTensor adds to a message."""
    lines = str(error).strip().splitlines()
    return type(error).__name__ + (f": {lines[0].strip().rstrip('.')}" if lines else "")


def unknown(kind: str, name: object, known: Iterable[object]) -> OptionError:
    """Build the error for a name that is not among `known`, with the nearest as a suggestion."""
    names = [str(item) for item in known]
    by_case = {item.lower(): item for item in names}
    close = difflib.get_close_matches(str(name).lower(), by_case, n=1)
    hint = f" Did you mean {by_case[close[0]]!r}?" if close else ""
    listed = ", ".join(names[:40]) + (", ..." if len(names) > 40 else "")
    return OptionError(f"Unknown {kind} {name!r}.{hint} Choose from: {listed or 'nothing'}.")


def check_choice(kind: str, name: Any, known: Iterable[str]) -> None:
    """Refuse a name that is not among `known`."""
    names = list(known)
    if not isinstance(name, str) or name not in names:
        raise unknown(kind, name, names)


def check_number(name: str, value: Any, lower: float = -math.inf, upper: float = math.inf) -> float:
    """Return `value` as a float; refuse anything but a finite number from `lower` to `upper`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise OptionError(f"{name} must be a finite number, not {value!r}.")
    number = float(value)
    if not lower <= number <= upper:
        limit = f"at least {lower:,.10g}" if number < lower else f"at most {upper:,.10g}"
        raise OptionError(f"{name} must be {limit}, not {number:,.10g}.")
    return number


def check_whole(name: str, value: Any, lower: float = 1, upper: float = math.inf) -> int:
    """Return `value` as an int; refuse anything but a whole number from `lower` to `upper`."""
    if not check_number(name, value, lower, upper).is_integer():
        raise OptionError(f"{name} must be a whole number, not {value!r}.")
    return int(value)


def check_flag(name: str, value: Any) -> bool:
    """Return `value` as a bool; refuse anything but Python's or NumPy's true and false."""
    is_numpys = getattr(value, "dtype", None) == "bool" and getattr(value, "ndim", None) == 0
    if not (isinstance(value, bool) or is_numpys):
        raise OptionError(f"{name} must be true or false, not {value!r}.")
    return bool(value)


def check_seed(seed: Any) -> int:
    """Return the seed that was given, or else a new one with which the run can be repeated."""
    return secrets.randbits(31) if seed is None else check_whole("seed", seed, 0)


def renamed(name: str, value: Any, old_name: str, old_value: Any) -> Any:
    """Return an argument that was given under its name, or under the name that it once had."""
    if value is not None and old_value is not None:
        raise OptionError(f"{old_name} is another name for {name}: give one of them.")
    return old_value if value is None else value
