"""Which results rest on the prior."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from epibayes import compat
from epibayes.data.notes import listed
from epibayes.fitting.presentation.text import evenly, shown, small_names
from epibayes.fitting.summary import entries
from epibayes.models.components.draws import for_each_draw, log_densities
from epibayes.report import Finding

# Kallioinen et al. call a result sensitive from 0.05. That flags most sound fits with informative
# priors, so the verdict waits for more.
NOTICEABLE, STRONG = 0.05, 0.25
_MOST_ROWS = 48
# A prior whose sd is under this proportion of its median states knowledge that the user has.
_INFORMATIVE = 0.45


def power_scaling(fit: Any) -> pd.DataFrame:
    """Do the work of `Fit.prior_sensitivity`."""
    posterior, likelihoods = fit.posterior, fit.groups.get("log_likelihood")
    known = fit.blueprint.parameters if fit.blueprint else {}
    names = [n for n in fit.shown_names if not getattr(known.get(n), "external", False)]
    small = entries(posterior, small_names(fit, names))
    small = {n: v for n, v in small.items() if np.isfinite(v).all() and v.max() > v.min()}
    table = pd.DataFrame(index=pd.Index(list(evenly(small, _MOST_ROWS)), name="variable"))
    densities = {"prior": _log_priors(fit), "likelihood": likelihoods and likelihoods.values()}
    for name, parts in densities.items():
        table[name] = np.nan
        if parts and len(table):
            total: Any = sum(
                np.reshape(np.asarray(p), (*p.shape[:2], -1)).sum(axis=-1) for p in parts
            )
            values = np.stack([_normal_scores(small[entry]) for entry in table.index], axis=-1)
            table[name] = compat.power_sensitivity(values, total)
    prior, counts = table["prior"] > NOTICEABLE, table["likelihood"] > NOTICEABLE
    readings = ["prior and counts both weigh", "the prior decides", "sensitive to the prior"]
    weak = table["likelihood"] <= NOTICEABLE
    return table.assign(reading=np.select([prior & counts, prior & weak, prior], readings, ""))


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    """Put draws on one scale. On their own, a few in a long tail would set the sensitivity."""
    return special.ndtri((stats.rankdata(draws) - 0.5) / draws.size).reshape(draws.shape)


def _log_priors(fit: Any) -> list[np.ndarray]:
    """Return the log priors by chain and draw. Those of a model's inner parts are left out."""
    posterior, model = fit.posterior, fit.model
    found, others = [], model.free_RVs
    if fit.blueprint is not None:
        own = fit.blueprint.parameters.items()
        free = [(name, p.prior) for name, p in own if p.is_free and not p.external]
        found = [prior.uncut.logpdf(posterior[n].values) for n, prior in free if n in posterior]
        others = [rv for rv in others if rv.name in fit.blueprint.changes.added]
    return found + (for_each_draw(model, log_densities(model, others), posterior) if others else [])


def _is_result(fit: Any, entry: str) -> bool:
    known = fit.blueprint.parameters if fit.blueprint else {}
    return not getattr(known.get(entry.partition("[")[0]), "nuisance", False)


def unmoved(fit: Any) -> Iterator[Finding]:
    """Name the parameters whose posterior is all but their prior."""
    names = [name for name in small_names(fit, fit.free_names) if _is_result(fit, name)]
    before = shown(fit, entries(fit.prior, names))
    vague: list[str] = []
    stated: list[str] = []
    for name, draws in shown(fit, entries(fit.posterior, names)).items():
        prior = np.sort(before[name].ravel())
        places = np.searchsorted(prior, draws) / len(prior)  # uniform if nothing was learnt
        if places.std() * np.sqrt(12) > 0.9 and abs(places.mean() - 0.5) < 0.08:
            low, middle, high = np.quantile(prior, [0.16, 0.5, 0.84])
            (vague if (high - low) / 2 > _INFORMATIVE * abs(middle) else stated).append(name)
    if vague:
        text = f"The counts hardly move {listed(vague, str)} from the prior, which is wide."
        remedy = (
            "Whatever depends on that, forecasts too, is the prior's guess. Give a value or a "
            "prior from other evidence, or fit counts that bear on it."
        )
        yield Finding("prior_only", "caution", "model", text, remedy)
    if stated:
        text = f"The counts hardly move {listed(stated, str)} from the prior, so that is assumed."
        yield Finding.remark("prior_only", text)


def pulled(fit: Any) -> Iterator[Finding]:
    """Judge the sensitivity of the results to their priors."""
    table = fit.prior_sensitivity()
    sizes = shown(fit, table)["prior"][[_is_result(fit, name) for name in table.index]].dropna()
    if sizes.empty:
        return
    strong = list(sizes[sizes > STRONG].sort_values(ascending=False).index)
    text = (
        f"The {'results most' if strong[1:] else 'result most'} sensitive to the priors: "
        f"{listed(strong or [sizes.idxmax()], str, 4)}, at {sizes.max():.2f} by power-scaling "
        f"({STRONG} is the limit)."
    )
    remedy = (
        "That result is a compromise between the priors and the counts. Fit again with other "
        "priors that you could defend, and report both."
    )
    yield Finding.graded("prior_sensitivity", "model", text, remedy, strong)
