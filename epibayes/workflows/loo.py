"""Compare fits of the same counts by leave-one-out cross-validation, where that is valid."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from epibayes import compat
from epibayes.data.notes import listed
from epibayes.errors import OptionError, warn
from epibayes.fitting import Fit
from epibayes.fitting.presentation.for_arviz import why_no_loo

# A term that varies less than this over the draws is its mean, with or without its count.
_CONSTANT = 1e-3


class _Estimate(NamedTuple):
    """Each term's elpd, the effective parameters, and the terms whose Pareto k is over `limit`."""

    elpd: np.ndarray
    parameters: float
    influential: int
    limit: float


def compare_models(fits: Mapping[str, Fit]) -> pd.DataFrame:
    """Rank models of the same counts by how well each predicts a count that is left out.

    This is ArviZ's PSIS-LOO. It judges filling in a count from those before and after it; only
    `backtest` judges forecasts.

    Parameters
    ----------
    fits : mapping of str to Fit
        Two or more, each under a name. Running totals, hidden random processes and models whose
        mean uses the earlier counts are refused, since no count can be left out of those alone.
        All the observed variables are scored together, and a row of a multivariate one is left
        out whole.

    Returns
    -------
    pandas.DataFrame
        A row a model, best first: ``elpd`` (log predictive density, summed) and its ``se``; the
        ``difference`` from the best and its ``difference_se``; the effective number of
        ``parameters``; and how many counts are too ``influential`` for the estimate to hold.
        Those have a Pareto k above ArviZ's limit, ``good_k``, which is lower for fewer draws.
    """
    if not isinstance(fits, Mapping) or len(fits) < 2:
        raise OptionError("compare_models takes two or more fits, as in {'a': fit, 'b': other}.")
    groups = {name: _checked_groups(name, result) for name, result in fits.items()}
    pointwise = _matching_terms(groups)
    estimates = {name: _leave_one_out(name, values) for name, values in pointwise.items()}
    best = max((each.elpd for each in estimates.values()), key=np.sum)
    rows = {
        name: {
            "elpd": elpd.sum(),
            "se": np.sqrt(len(elpd) * elpd.var()),
            "difference": (elpd - best).sum(),
            "difference_se": np.sqrt(len(elpd) * (elpd - best).var()),
            "parameters": parameters,
            "influential": influential,
        }
        for name, (elpd, parameters, influential, _) in estimates.items()
    }
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("model")
    failed = {name for name, fit in fits.items() if fit.diagnose().level_of("sampler") == "fail"}
    if doubted := [name for name in fits if rows[name]["influential"] or name in failed]:
        limits = " or ".join(dict.fromkeys(f"{estimates[name].limit:.2f}" for name in doubted))
        warn(
            f"LOO is unreliable for {listed(doubted)}: the sampler failed, or single counts sway "
            f"the fit (Pareto k above {limits}). Compare the models with backtest."
        )
    return table.sort_values("elpd", ascending=False)


def _checked_groups(name: str, result: Fit) -> dict[str, xr.Dataset]:
    if not isinstance(result, Fit):
        raise OptionError(f"{name!r} must be a Fit, not a {type(result).__name__}.")
    blueprint, groups = result.blueprint, result.groups
    if reason := why_no_loo(blueprint, groups):
        advice = " Compare with backtest instead." if blueprint else ""
        raise OptionError(f"LOO is not valid for {name!r}: {reason}.{advice}")
    for variable in groups["observed_data"]:
        if not np.isfinite(groups["log_likelihood"][variable]).all():
            raise OptionError(
                f"LOO is not valid for {name!r}: the log-likelihood of {variable} is not finite "
                "at every draw. Look for missing or impossible values among its observations."
            )
    return groups


def _matching_terms(fits: Mapping[str, Mapping[str, xr.Dataset]]) -> dict[str, np.ndarray]:
    """Return each fit's terms by chain, draw and term, once they are known to score the same."""
    first, found = next(iter(fits)), {}
    order = list(fits[first]["observed_data"])
    values, sizes = {}, {}
    for name, groups in fits.items():
        observed = groups["observed_data"]
        variables = order if set(order) == set(observed) else list(observed)
        terms = [groups["log_likelihood"][variable].values for variable in variables]
        terms = [part.reshape(*part.shape[:2], -1) for part in terms]
        seen, lengths = [np.ravel(observed[v]) for v in variables], [t.shape[2] for t in terms]
        values[name], found[name] = np.concatenate(seen), np.concatenate(terms, axis=2)
        sizes[name] = np.repeat(np.array([len(v) for v in seen]) // np.maximum(lengths, 1), lengths)
        if not np.array_equal(values[name], values[first], equal_nan=True):
            raise OptionError(f"{first!r} and {name!r} were not fitted to the same counts.")
        if not np.array_equal(sizes[name], sizes[first]):
            raise OptionError(
                f"{first!r} and {name!r} do not leave out the same counts together: their "
                f"likelihoods have {len(sizes[first])} and {len(sizes[name])} terms. Write both "
                "with multivariate distributions of the same shape, or neither."
            )
    return found


def _leave_one_out(name: str, values: np.ndarray) -> _Estimate:
    # ArviZ cannot fit a tail to equal weights, as of a count of 0 before the first infection.
    varies = np.ptp(values, axis=(0, 1)) > _CONSTANT
    varies |= not varies.any()
    coords = {"chain": np.arange(values.shape[0]), "draw": np.arange(values.shape[1])}
    group = xr.Dataset({"counts": (("chain", "draw", "count"), values[..., varies])}, coords)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the caller words its own about the shapes
        idata = compat.make_idata({"posterior": group, "log_likelihood": group})
        try:
            loo: Any = compat.az.loo(idata, pointwise=True)
        except ValueError as error:
            raise OptionError(
                f"LOO needs more distinct draws than {name!r} has ({error}). See its diagnose(), "
                "and fit it with more draws."
            ) from error
    elpd = values.mean(axis=(0, 1))
    # ArviZ 1 renamed these.
    elpd[varies], p = (loo.elpd_i, loo.p) if hasattr(loo, "elpd_i") else (loo.loo_i, loo.p_loo)
    trusted = np.asarray(loo.pareto_k) <= loo.good_k  # and NaN is not
    return _Estimate(elpd, float(p), int((~trusted).sum()), float(loo.good_k))
