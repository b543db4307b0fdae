"""The settings of `fit`, listed once for Python, study files and the command line."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from epibayes.errors import OptionError, check_number, check_whole

SAMPLERS = ("nuts", "metropolis", "paper")


class Setting(NamedTuple):
    """What a setting applies to, the values that it takes, and the help of its flag, if any."""

    scope: str
    kind: type | None = None
    least: float = 1
    most: float = math.inf
    help: str = ""


# A "run" setting says which run to make, and a "machine" setting leaves the draws as they are. The
# rest tune the samplers: "any" of them, those of an "exact" likelihood, or the "particle" one.
SETTINGS = {
    "sampler": Setting("run"),
    "seed": Setting("run", int, 0, help="Makes the result repeatable."),
    "draws": Setting("any", int, 4, help="Draws to keep in each chain."),
    "tune": Setting("any", int, 0, help="Draws to drop before them."),
    "chains": Setting("any", int, help="Chains to run."),
    "target_accept": Setting(
        "exact", float, 0.05, 0.9999, "For NUTS; nearer to 1 gives fewer divergences."
    ),
    "low_rank": Setting("exact", bool),
    "thin": Setting("any", int, help="For Metropolis-Hastings: iterations for each draw."),
    "searches": Setting("any", int, 0),
    "particles": Setting("particle", int),
    "cores": Setting("machine", int),
    "progress": Setting("machine"),
}


def settings_for(*scopes: str) -> list[str]:
    """Name the settings of these scopes."""
    return [name for name, setting in SETTINGS.items() if setting.scope in scopes]


def check_settings(given: Mapping[str, Any]) -> dict[str, Any]:
    """Check the values, and drop those that are None. The caller knows which names it can use."""
    checked = {name: value for name, value in sorted(given.items()) if value is not None}
    for name in filter(SETTINGS.__contains__, checked):
        _, kind, least, most, _ = SETTINGS[name]
        if kind is bool and not isinstance(checked[name], bool):
            raise OptionError(f"{name} must be True or False, not {checked[name]!r}.")
        if kind in (int, float):
            check = check_whole if kind is int else check_number
            checked[name] = check(name, checked[name], least, most)
    return checked
