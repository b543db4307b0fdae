"""`fit`: from a model to a `Fit`."""

import functools
import importlib.metadata
import secrets
import warnings
from typing import Any

import numpy as np
import pymc as pm

from epibayes.errors import EpibayesWarning, OptionError, check_whole
from epibayes.fitting import checks
from epibayes.fitting.recording import record
from epibayes.fitting.result import PREDICTING, SAMPLING, Fit
from epibayes.fitting.sampling import check_settings, sample
from epibayes.fitting.summary import entries, summarise
from epibayes.models.blueprint import blueprint_of, check_unchanged
from epibayes.version import __version__

_LIBRARIES = ("pymc", "pytensor", "arviz", "nutpie", "numba", "numpy")


@functools.cache
def _versions() -> dict[str, str]:
    return {"epibayes": __version__, **{n: importlib.metadata.version(n) for n in _LIBRARIES}}


def fit(
    model: pm.Model,
    sampler: str | None = None,
    *,
    seed: int | None = None,
    draws: int | None = None,
    tune: int | None = None,
    chains: int | None = None,
    target_accept: float | None = None,
    thin: int | None = None,
    searches: int | None = None,
    cores: int | None = None,
    progress: bool = True,
    **more: Any,
) -> Fit:
    """Sample a model's posterior. A setting that is left out takes a value that suits the model.

    Parameters
    ----------
    model : pymc.Model
        From a factory in `epibayes.models`, or any model of continuous variables.
    sampler : {"nuts", "metropolis", "paper"}, optional
        NUTS (the default), adaptive Metropolis-Hastings, or the proposals and run length of the
        model's own paper. A stochastic model takes particle Metropolis-Hastings.
    seed : int, optional
        It fixes every draw, whatever the number of cores.
    draws, tune, chains : int, optional
        Draws kept in each chain, draws dropped before them, and chains.
    target_accept : float, optional
        For NUTS. Nearer to 1 means shorter steps and fewer divergences.
    thin : int, optional
        For Metropolis-Hastings: iterations for each draw.
    searches : int, optional
        Prior draws from which to climb to the posterior's modes; 0 skips the search. By default
        48 for a model of up to 12 numbers, and none for a larger one.
    cores : int, optional
        Chains to run at once.
    progress : bool
        Show a progress bar in a terminal or a notebook.
    **more
        ``low_rank`` (bool) for NUTS's mass matrix; ``particles`` for a stochastic model.

    Returns
    -------
    Fit
    """
    if not isinstance(model, pm.Model):
        raise OptionError(
            f"fit takes a model, not a {type(model).__name__}: build one first, as in "
            "models.sirh(counts, population=...)."
        )
    if not model.free_RVs:
        raise OptionError("Every parameter is held fixed, so there is nothing to fit.")
    check_unchanged(model)
    seed = secrets.randbits(31) if seed is None else check_whole("seed", seed, 0)
    cores = None if cores is None else check_whole("cores", cores)
    lengths = {"draws": draws, "tune": tune, "chains": chains, "thin": thin, "searches": searches}
    given = check_settings({**lengths, "target_accept": target_accept, **more})
    blueprint, run = blueprint_of(model), sample
    if blueprint is not None and blueprint.process is not None:
        from epibayes.fitting.stochastic import sample_stochastic as run

        sampler = sampler or "metropolis"
    sampler = sampler or "nuts"
    sampled = run(model, sampler, given, np.random.default_rng([seed, SAMPLING]), cores, progress)
    groups = record(model, sampled, np.random.default_rng([seed, PREDICTING]))

    free = [rv.name for rv in model.free_RVs]
    named = (*blueprint.parameters, *free, *blueprint.derived) if blueprint else groups["posterior"]
    about = {
        "factory": blueprint and blueprint.name,
        "data": blueprint and blueprint.data,
        "options": blueprint and blueprint.options,
        "notes": blueprint and list(blueprint.notes),
        "sampler": sampler,
        "seed": seed,
        "given": given,
        "settings": sampled.settings,
        "seconds": sampled.seconds,
        "modes": sampled.modes,
        "free": free,
        "shown": [name for name in dict.fromkeys(named) if name in groups["posterior"]],
        "versions": _versions(),
    }
    result = Fit(groups, about, model)
    _warn_if_failed(result)
    return result


def _warn_if_failed(result: Fit) -> None:
    """Make the quick checks at once, so that a failure is not missed by one who never asks."""
    free = entries(result.posterior, result.free_names)
    some = {name: free[name] for name in list(free)[:: 1 + len(free) // 12]}
    found = (
        *checks.convergence(summarise(some), list(some), result.settings),
        *checks.sampler_health(result.groups["sample_stats"], result.settings),
        *checks.modes(result.modes),
    )
    if failed := [finding.text for finding in found if finding.level == "fail"]:
        message = f"Do not trust this fit. {failed[0]} diagnose() says more."
        warnings.warn(message, EpibayesWarning, stacklevel=3)
