"""Every check on a fit, gathered so that causes come before their effects."""

from typing import Any

from epibayes.data.notes import listed
from epibayes.errors import first_line, warn
from epibayes.fitting import checks, prior, sensitivity
from epibayes.fitting.presentation.text import shown
from epibayes.fitting.residuals.patterns import REMEDIES
from epibayes.fitting.residuals.streams import misfits, streams_of
from epibayes.fitting.summary import entries, summarise
from epibayes.models.extending.changes import POTENTIAL
from epibayes.report import Finding

# Raised with each change to the checks, so that a fit saved before it is judged again.
CHECKS_VERSION = 4
# What is wrong with the counts whatever the draws, and what only a sampler that works can show
_IN_THE_DATA = ("zeros", "unreported")
_IN_THE_FIT = ("abrupt", "stray", "outliers", "autocorrelation", "coverage", "recent")
_ON_THE_PRIOR = ("prior_conflict", "prior_only", "data")


def findings(fit: Any) -> list[Finding]:
    """Make every check."""
    sampler, model = _of_the_sampler(fit, fit.summary()), _of_the_model(fit)
    try:
        if fit.prior is not None:
            conflicts = prior.conflicts(fit._basis, fit.prior, fit.posterior)
            model += checks.prior_conflicts(shown(fit, conflicts))
        # A chain that has not moved says nothing of either.
        if fit.prior is not None and not _failed(sampler):
            model += sensitivity.unmoved(fit)
            said = any(f.check in _ON_THE_PRIOR and f.level != "ok" for f in model)
            model += [f for f in sensitivity.pulled(fit) if f.level == "ok" or not said]
    except Exception as error:  # a user's prior may raise anything, and `save` needs a verdict
        unmade = f"The checks of the priors could not be made ({first_line(error)})."
        model.append(Finding("unchecked", "caution", "model", unmade))
    model += _of_the_changes(fit)
    # The same in every region of a table, so it must not hide what is not.
    model.sort(key=lambda finding: finding.check == "assumptions")
    return _causes_first(sampler, model, fit.settings)


def _of_the_changes(fit: Any) -> list[Finding]:
    """Say how the model differs from its factory's, and what the checks then leave out."""
    if "changes" not in fit._about or not (changes := fit.blueprint.changes):
        return []
    text = f"This is not the factory's model alone: {changes}."
    checked = {stream.name for stream in streams_of(fit)[0]}
    if unchecked := [name for name in changes.evidence if name not in checked]:
        text += f" The verdict does not check the fit to {listed(unchecked, str)}."
    if POTENTIAL in changes.added.values() and fit.prior is None:
        text += " With a Potential the priors cannot be drawn, so they are not checked either."
    return [Finding.remark("extended", text)]


def without_the_model(fit: Any, saved: Any) -> list[Finding]:
    """Return the findings that an older file holds, and name the checks that cannot be added."""
    because = "could not be made, since the model cannot be built here."
    if saved is None:
        unmade = f"The checks of the fit to the counts and of the priors {because}"
        doubt = Finding("unchecked", "caution", "model", unmade)
        return [*_of_the_sampler(fit, fit.summary()), doubt]
    unmade = (
        "This is the verdict that the fit was saved with. The checks added since, of residuals, "
        f"irregular reports, assumed delays and sensitivity to the priors, {because}"
    )
    return [*(Finding(*fields) for fields in saved), Finding.remark("unchecked", unmade)]


def warn_if_failed(fit: Any) -> None:
    """Make the quick checks at once, so that a failure is not missed by one who never asks."""
    free = entries(fit.posterior, fit.free_names)
    some = {name: free[name] for name in list(free)[:: 1 + len(free) // 12]}
    if _failed(sampler := _of_the_sampler(fit, summarise(some))):
        first = _failed(_causes_first(sampler, _of_the_model(fit), fit.settings))[0]
        warn(f"Do not trust this fit. {first.text} diagnose() says more.")


def _failed(found: list[Finding]) -> list[Finding]:
    return [finding for finding in found if finding.level == "fail"]


def _of_the_sampler(fit: Any, summary: Any) -> list[Finding]:
    free = list(shown(fit, entries(fit.posterior, fit.free_names)))
    modes = [{**mode, "values": shown(fit, mode["values"])} for mode in fit.modes]
    return [
        *checks.convergence(shown(fit, summary), free, fit.settings),
        *checks.sampler_health(fit.groups["sample_stats"], fit.settings),
        *checks.modes(modes),
    ]


def _of_the_model(fit: Any) -> list[Finding]:
    if unrecorded := fit._about.get("unrecorded"):
        unmade = (
            "The checks of the fit to the counts could not be made, since the fit lacks "
            f"{listed(unrecorded, str)}."
        )
        return [Finding("unchecked", "caution", "model", unmade)]
    streams, predictions = streams_of(fit)
    found = [*misfits(streams, predictions), *checks.coverage(streams, predictions)]
    for part in fit.blueprint.reporters if fit.blueprint else ():
        for cause, own in part.remedies.items():
            found = [f._replace(remedy=f.remedy.replace(REMEDIES[cause], own)) for f in found]
        for doubt in (*part.cautions, *part.checks(fit.posterior)):
            is_whole = isinstance(doubt, Finding)
            found.append(doubt if is_whole else Finding("data", "caution", "model", *doubt))
    return found


def _causes_first(sampler: list[Finding], model: list[Finding], settings: Any) -> list[Finding]:
    """Where the counts explain the sampler's trouble, say that, and not "run longer"."""
    # NUTS that has had time to tune finds the counts, so what it then misses is the model's fault.
    tuned = settings["method"] == "nuts" and min(settings["tune"], settings["draws"]) >= 200
    suspects = (*_IN_THE_DATA, *((*_IN_THE_FIT, "data", "prior_conflict") if tuned else ()))
    failed = _failed(sampler)
    # Stray reports do no harm as a rule, but several alike can give the posterior two modes.
    doubted = [f for f in model if f.level != "ok" or (failed and f.check == "stray")]
    causes = [finding for finding in doubted if finding.check in suspects]
    if not causes or all(finding.level == "ok" for finding in sampler):
        return [*sampler, *model]
    cause = min(causes, key=lambda f: (f.level != "fail", suspects.index(f.check)))
    said = "What is said above is the likely cause, so deal with that first."
    remedies = {f: said if failed else f"{said} {f.remedy}" for f in sampler if f.remedy}
    effects = [f._replace(remedy=remedies.get(f, "")) for f in sampler]
    first = cause._replace(level="fail", about="model") if failed else cause
    return [first, *effects, *(finding for finding in model if finding is not cause)]
