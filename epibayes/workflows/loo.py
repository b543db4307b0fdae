"""Compare fits of the same counts by leave-one-out cross-validation, where that is valid."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from epibayes import compat
from epibayes.data.notes import listed
from epibayes.errors import OptionError, warn
from epibayes.fitting import Fit
from epibayes.models.registry import traits_of

# Above this Pareto shape, importance sampling cannot stand in for a fit without the count.
_WORST_SHAPE = 0.7


def compare_models(fits: Mapping[str, Fit]) -> pd.DataFrame:
    """Rank models of the same counts by how well each predicts a count that is left out.

    This is ArviZ's PSIS-LOO. It judges filling in a count from those before and after it; only
    `backtest` judges forecasts.

    Parameters
    ----------
    fits : mapping of str to Fit
        Two or more, each under a name. Running totals, hidden random processes and models whose
        mean uses the earlier counts are refused, since no count can be left out of those alone.

    Returns
    -------
    pandas.DataFrame
        A row a model, best first: ``elpd`` (log predictive density, summed) and its ``se``; the
        ``difference`` from the best and its ``difference_se``; the effective number of
        ``parameters``; and how many counts are too ``influential`` for the estimate to hold.
    """
    if not isinstance(fits, Mapping) or len(fits) < 2:
        raise OptionError("compare_models takes two or more fits, as in {'a': fit, 'b': other}.")
    pointwise = {name: _log_likelihoods(name, result) for name, result in fits.items()}
    (first, counts), *rest = ((name, _observed(result)) for name, result in fits.items())
    for name, other in rest:
        if not np.array_equal(other, counts):
            raise OptionError(f"{first!r} and {name!r} were not fitted to the same counts.")
    estimates = {name: _leave_one_out(values) for name, values in pointwise.items()}
    best = max((elpd for elpd, _, _ in estimates.values()), key=np.sum)
    rows = {
        name: {
            "elpd": elpd.sum(),
            "se": np.sqrt(len(elpd) * elpd.var()),
            "difference": (elpd - best).sum(),
            "difference_se": np.sqrt(len(elpd) * (elpd - best).var()),
            "parameters": parameters,
            "influential": int((shapes > _WORST_SHAPE).sum()),
        }
        for name, (elpd, shapes, parameters) in estimates.items()
    }
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("model")
    failed = {name for name, fit in fits.items() if fit.diagnose().level_of("sampler") == "fail"}
    if doubted := [name for name in fits if rows[name]["influential"] or name in failed]:
        warn(
            f"LOO is unreliable for {listed(doubted)}: the sampler failed, or single counts sway "
            f"the fit (Pareto k above {_WORST_SHAPE}). Compare the models with backtest."
        )
    return table.sort_values("elpd", ascending=False)


def _log_likelihoods(name: str, result: Fit) -> np.ndarray:
    if not isinstance(result, Fit):
        raise OptionError(f"{name!r} must be a Fit, not a {type(result).__name__}.")
    blueprint, group = result.blueprint, result.groups.get("log_likelihood")
    if group is None:
        reason = "its counts share a hidden random process"
    elif blueprint and any(stream.cumulative for stream in blueprint.streams):
        reason = "it is fitted to running totals, each of which holds the earlier counts"
    elif blueprint and not traits_of(blueprint.call.factory).loo:
        reason = "each count enters the mean of later ones"
    elif any(values.ndim < 3 for values in group.values()):
        reason = "its likelihood is one term for all counts"
    else:
        return np.concatenate([v.values.reshape(*v.shape[:2], -1) for v in group.values()], axis=2)
    raise OptionError(f"LOO is not valid for {name!r}: {reason}. Compare with backtest instead.")


def _observed(result: Fit) -> np.ndarray:
    return np.concatenate([np.ravel(values) for values in result.groups["observed_data"].values()])


def _leave_one_out(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Return each count's elpd and Pareto shape, and the effective number of parameters."""
    coords = {"chain": np.arange(values.shape[0]), "draw": np.arange(values.shape[1])}
    group = xr.Dataset({"counts": (("chain", "draw", "count"), values)}, coords)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the caller words its own about the shapes
        idata = compat.make_idata({"posterior": group, "log_likelihood": group})
        loo: Any = compat.az.loo(idata, pointwise=True)
    # ArviZ 1 renamed these.
    elpd, parameters = (loo.elpd_i, loo.p) if hasattr(loo, "elpd_i") else (loo.loo_i, loo.p_loo)
    return np.asarray(elpd), np.asarray(loo.pareto_k), float(parameters)
