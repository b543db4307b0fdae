"""A search by IF2 in words, as figures and as a page."""

import functools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from epibayes.data.counts import label
from epibayes.errors import check_choice, check_whole
from epibayes.files import StrPath
from epibayes.fitting.verdict import Finding, Verdict
from epibayes.models.components.autoregression import REMEDY
from epibayes.models.components.process_values import parameters_by_label
from epibayes.report import panels, particle_figures
from epibayes.report.page import Picture, Section, Table, number_text, write_page
from epibayes.workflows.particles.filtering import Filtered, simulate
from epibayes.workflows.particles.parameter_values import SCORES

# Searches that end this near in log-likelihood cannot be told apart by the data.
_AGREEMENT = 2.0


class SearchVerdict(Verdict):
    """A verdict on searches, in which the "sampler" is IF2."""

    @property
    def headline(self) -> str:
        """The verdict in one sentence."""
        if any(finding.check == "benchmark" for finding in self.problems):
            return "A poor fit: a model with no epidemiology in it predicts these counts better."
        if self.level_of("sampler") != "ok":
            return "Use with care: the maximum may not have been reached."
        if not self.ok:
            return "Use with care: the model fits, but the counts do not fix its parameters."
        return "No problem found: searches agree on the maximum, and it stands up to the benchmark."


def diagnose(search: Any) -> Verdict:
    """Judge the gain over the starts, the agreement of the searches, and the benchmark."""
    table, best = search.table, search.log_likelihood
    error, before = table["standard_error"].iloc[0], table["start_log_likelihood"].max()
    alike = table.loc[table["log_likelihood"] >= best - _AGREEMENT, list(search.settings.bounds)]
    agreeing, loose = len(alike), alike.columns[alike.max() > 2 * alike.min()]
    began = f"the best start had {before:,.2f}" if np.isfinite(before) else "no start was possible"
    give_or_take = f" ± {error:.2f}" if error >= 0 else ""
    found = [
        Finding(
            "gain",
            "caution" if best < before - _AGREEMENT else "ok",
            "sampler",
            f"The best log-likelihood is {best:,.2f}{give_or_take}; {began}.",
            "The search went downhill. Use a smaller walk_sd or cooling, or more particles.",
        ),
        Finding(
            "benchmark",
            "caution" if search.benchmark.beats(best) else "ok",
            "model",
            search.benchmark.compare(best),
            REMEDY,
        ),
        Finding(
            "agreement",
            "caution" if agreeing < 2 else "ok",
            "sampler",
            f"{agreeing} of {len(table)} searches ended within {_AGREEMENT:g} of the best.",
            "Search again from the best end points, or use more starts and iterations.",
        ),
    ]
    if len(loose):
        text = f"End points that fit alike differ more than twofold in {', '.join(loose)}."
        remedy = "Quote profile intervals for these, or fix some from what else is known."
        found.append(Finding("ridge", "caution", "model", text, remedy))
    if error > 1:
        text = f"The filters disagree at the best end point: the standard error is {error:.1f}."
        found.append(Finding("noise", "caution", "sampler", text, "Use more particles."))
    if search.failures:
        text = (
            f"{len(search.failures)} more came to nothing. {next(iter(search.failures.values()))}"
        )
        found.append(Finding("failures", "ok", "sampler", text))
    return SearchVerdict(tuple(f._replace(remedy="") if f.level == "ok" else f for f in found))


def as_text(search: Any, table: pd.DataFrame) -> pd.DataFrame:
    """Write out the scores and the estimated parameters of some end points."""
    heads = dict(zip(SCORES, ("log-likelihood", "±", "at the start"), strict=True))
    scores = table[list(SCORES)].map("{:,.2f}".format).rename(columns=heads)
    return pd.concat([scores, table[list(search.settings.bounds)].map(number_text)], axis=1)


def _fans(search: Any) -> dict[str, panels.Drawing]:
    counts = search.model.blueprint.counts
    simulated = simulate(search.model, search.best, seed=search.seed)["counts"]
    draw = functools.partial(particle_figures.draw_fan, counts=counts, simulated=simulated)
    return {
        "Simulations against the counts": functools.partial(draw, title="best end point"),
        "The same on a log scale": functools.partial(draw, title="log scale", log=True),
    }


def _convergence(search: Any, names: Sequence[str], shown: bool) -> Any:
    traces, benchmark = search.traces[[*names, "log_likelihood"]], search.benchmark.log_likelihood
    drawings = particle_figures.convergence(traces, search.table.index[0], benchmark)
    return panels.grid(drawings, columns=3 if len(drawings) > 4 else 2, shown=shown)


def _pairs(search: Any, names: Sequence[str] | None, shown: bool) -> Any:
    if names is None:
        spread = np.log(search.table[list(search.settings.bounds)]).std(ddof=0)
        names = list(spread.index[spread.rank(ascending=False, method="first") <= 6])
    return particle_figures.pairs(
        search.traces.xs(0, level="iteration"), search.table, names, shown
    )


def figure(search: Any, kind: str, variables: Sequence[str] | None) -> Any:
    """Draw one kind of figure; see `Search.plot`."""
    check_choice("kind of plot", kind, ("convergence", "pairs", "simulations"))
    names = [variables] if isinstance(variables, str) else list(variables or ()) or None
    for name in names or ():
        check_choice("estimated parameter", name, search.settings.bounds)
    if kind == "pairs":
        return _pairs(search, names, shown=True)
    if kind == "simulations":
        return panels.grid(list(_fans(search).values()))
    return _convergence(search, names or list(search.settings.bounds), shown=True)


def _pictures(drawings: Mapping[str, panels.Drawing]) -> list[Picture]:
    return [Picture(drawing, description) for description, drawing in drawings.items()]


def fit_sections(
    search: Any, filtered: Filtered, ahead: Any = None, later: Any = None
) -> list[Section]:
    """Return the verdict, the simulations, any forecast, the estimates and the filter's view."""
    verdict, counts, best = diagnose(search), search.model.blueprint.counts, search.best
    fans = _fans(search)
    if ahead is not None:
        fans["The forecast"] = lambda axes: particle_figures.draw_forecast(
            axes, counts, ahead, later
        )
    estimates = pd.DataFrame(
        [
            (
                name,
                best[name],
                "estimated" if name in search.settings.bounds else "fixed",
                item.meaning,
            )
            for name, item in parameters_by_label(search.model).items()
        ],
        columns=["parameter", "value", "how", "meaning"],
    )
    legend = (
        "The simulations run from the start without seeing the counts, and a forecast from the "
        "filter's last state. Bands hold 50% and 95% of them, at the best end point alone."
    )
    return [
        Section("Verdict", [verdict.callout(), verdict.passed]),
        Section("Simulations against the counts", [legend, *_pictures(fans)]),
        Section("The best end point", [Table(estimates)]),
        Section("The filter at that point", _pictures(filtered.drawings())),
    ]


def search_section(search: Any, title: str) -> Section:
    """Return the end points, and the convergence and pair plots."""
    settings, failed = search.settings, search.failures
    run = (
        f"{len(search.table) + len(failed)} searches of {settings.iterations} iterations with "
        f"{settings.particles:,} particles; steps cool to {settings.cooling:g} in 50 iterations."
    )
    return Section(
        title,
        [
            run,
            Table(as_text(search, search.table.head(10))),
            [f"Start {number} failed. {why}" for number, why in list(failed.items())[:10]],
            Picture(_convergence(search, list(settings.bounds), False), "Each search by iteration"),
            Picture(_pairs(search, None, shown=False), "Starts and end points, pair by pair"),
        ],
    )


def describe(search: Any) -> str:
    """Say what was fitted to what."""
    blueprint = search.model.blueprint
    first, last = (label(date) for date in blueprint.counts.dates[[0, -1]])
    fitted = f"{blueprint.title} fitted to {blueprint.counts.name}"
    return f"{fitted}, {first} to {last}, by iterated filtering; seed {search.seed}."


def write_report(search: Any, path: StrPath, forecast: int, title: str | None) -> Path:
    """Write the page; see `Search.report`."""
    filtered, blueprint = search.filter(), search.model.blueprint
    ahead = filtered.forecast(forecast) if check_whole("forecast", forecast, lower=0) else None
    sections = [
        *fit_sections(search, filtered, ahead),
        search_section(search, "The searches"),
        Section("The model and the data", [list(blueprint.notes)]),
    ]
    return write_page(path, title or blueprint.title, sections, describe(search))
