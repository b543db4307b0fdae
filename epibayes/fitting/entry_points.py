"""`fit` and `load`: the two ways to a `Fit`."""

from collections.abc import Callable
from typing import Any

import pymc as pm

from epibayes.data.months import kept_even
from epibayes.files import StrPath
from epibayes.fitting import saving
from epibayes.fitting.result import Fit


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
    more |= {"draws": draws, "tune": tune, "chains": chains, "thin": thin, "searches": searches}
    more |= {"seed": seed, "target_accept": target_accept, "cores": cores, "progress": progress}
    return Fit._sampled(model, sampler, **more)


def load(path: StrPath, *, extend: Callable[[pm.Model], Any] | None = None) -> Fit:
    """Open a fit that `Fit.save` wrote, in this or any earlier release. Nothing is unpickled.

    Parameters
    ----------
    path : path
    extend : callable, optional
        The function that the factory was given under this name, since a file holds no code. One
        that does something else is refused. Without it, the fit may have no model to refit.

    Returns
    -------
    Fit
    """
    groups, about = saving.read_fit(path)
    if not about.get("months"):  # its model took such dates for days, or for even steps
        kept_even({"data": about["data"], "options": about["options"]})
    result = Fit(groups, about)
    if extend is not None:
        result._take(extend)
    return result
