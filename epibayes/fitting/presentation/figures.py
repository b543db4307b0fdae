"""The figures of `Fit.plot`."""

from typing import Any

from epibayes.errors import OptionError, check_choice
from epibayes.fitting.presentation import drawings, text
from epibayes.fitting.summary import entries
from epibayes.report import Picture, panels

ARVIZ_PLOTS = {
    "trace": "Trace: the chains should overlap, and neither drift nor stick.",
    "rank": "Ranks: no chain should stray from the others.",
    "pair": "Pairs: a narrow ridge means that the data fix only a combination of two parameters.",
    "energy": "Energy: the two distributions should be about as wide as each other.",
}
_MOST_PANELS = 12


def prior_pictures(fit: Any) -> list[Picture]:
    """Return a picture of each small variable's prior and posterior."""
    names = text.small_names(fit, fit.free_names)
    before = {} if fit._lack or fit.prior is None else entries(fit.prior, names)
    draw, about = drawings.draw_prior_and_posterior, "The prior and the posterior of {}".format
    some = text.evenly(entries(fit.posterior, names), _MOST_PANELS)
    parts = {n: (text.meaning_of(fit, n), before.get(n), draws) for n, draws in some.items()}
    return [Picture.of(about(n), draw, n, *own) for n, own in text.shown(fit, parts).items()]


def arviz_kinds(fit: Any) -> list[str]:
    """Name those of ArviZ's plots that this fit can have."""
    energy = "energy" in fit.groups["sample_stats"]
    possible = {"energy": energy, "pair": len(text.main_entries(fit)) > 1}
    return [kind for kind in ARVIZ_PLOTS if possible.get(kind, True)]


def figure(fit: Any, kind: str, forecast: int, later: Any, beside: Any) -> Any:
    """Draw one kind of figure; see `Fit.plot`."""
    kinds = ("fit", "counts", "curves", "residuals", "priors", *arviz_kinds(fit))
    check_choice("kind of plot for this fit", kind, kinds)
    if beside is not None and (
        kind in (*ARVIZ_PLOTS, "priors", "residuals") or fit.blueprint is None
    ):
        raise OptionError("beside goes with a plot over time: 'fit', 'counts' or 'curves'.")
    if kind in ARVIZ_PLOTS:
        return panels.show_once(drawings.arviz_plot(kind, fit.groups, text.main_entries(fit)))
    can_do_without = kind == "priors" or (kind == "fit" and not forecast and later is None)
    pictures, blueprint = [], fit._blueprint_at_hand if can_do_without else fit.blueprint
    if kind == "residuals":
        pictures = drawings.residual_pictures(fit)
    elif kind == "priors" or blueprint is None:
        pictures = prior_pictures(fit)
    else:
        ahead = fit.project(forecast) if forecast else None
        if kind == "fit":
            pictures += blueprint.pictures(fit.posterior)
        if kind != "curves":
            predictions = fit.groups.get("predictions")
            pictures += drawings.stream_pictures(blueprint, predictions, ahead, later, False)
        if kind != "counts":
            pictures += drawings.curve_pictures(blueprint, fit.posterior, ahead)
        if beside is not None:
            pictures += drawings.context_pictures(blueprint, beside)
    if not pictures:
        raise OptionError(f"This model has nothing to draw for the kind {kind!r}.")
    is_crowded = blueprint is not None and any(stream.group for stream in blueprint.streams)
    layout = panels.small_multiples if is_crowded and len(pictures) > _MOST_PANELS else panels.grid
    return layout([picture.content for picture in pictures])
