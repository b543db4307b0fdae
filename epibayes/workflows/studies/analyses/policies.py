"""A study of policies: deconvolution in each region, then R before and after each policy."""

from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from epibayes.data.counts import REGION, as_counts
from epibayes.data.policies import read_policies
from epibayes.errors import OptionError, check_whole
from epibayes.files import write_table
from epibayes.fitting import Fit, load
from epibayes.fitting.presentation import drawings
from epibayes.models.components.policy_changes import BEFORE_AND_AFTER, effects_as_text
from epibayes.models.components.rt_summaries import interval_text
from epibayes.models.registry import check_trait, factory_named
from epibayes.report import Picture, Section, Table, panels
from epibayes.report.effect_figures import effects_figure
from epibayes.report.page import Link, write_page
from epibayes.workflows.policy_effects import PolicyEffects, policy_effects
from epibayes.workflows.regions.fits import fit_regions
from epibayes.workflows.regions.results import RegionFits
from epibayes.workflows.studies.files import Study
from epibayes.workflows.studies.published import published_section
from epibayes.workflows.tasks.tables import read_table_option

TABLES = ("fit", "regions")


class PolicyStudy(NamedTuple):
    """Each region's fit, and the change in R after each policy."""

    regions: RegionFits
    effects: PolicyEffects

    def __repr__(self) -> str:
        return f"{self.regions!r}\n\n{self.effects!r}"


def run(study: Study, out: Path, **running: Any) -> PolicyStudy:
    """Fit the regions with the most counts, and write their folders and one report."""
    check_trait(factory_named(study.model_name), "policy_study", "a study of policies")
    chosen, settings = study.table("regions", ("largest", "mean_r_from")), study.fit_options()
    if "by" not in study.about_file():
        raise OptionError("[data] needs by, the column that names the regions.")
    options, since = study.model_options, chosen.get("mean_r_from")
    counts, given = study.counts(), options.get("policies")
    read = read_table_option("policies", read_policies, given, counts)
    if read is None or not any(read.entries.values()):
        raise OptionError(
            "Give the policies' dates, as [files.policies] or as policies in [model]."
        )
    names = sorted(counts, key=lambda name: -counts[name].sum())
    names = names[: check_whole("largest", chosen.get("largest", len(names)))]
    if since is not None:  # a slip in it should show before the fits
        as_counts(counts[names[0]], allow_negative=True).day_of(since, "mean_r_from")
    policies = {name: read.for_region(name).entries.get(None, {}) for name in names}
    options["policies"] = {name: replace(read, entries={None: policies[name]}) for name in names}

    running.update(seed=settings.pop("seed", None), out=out / "regions", fit_options=settings)
    largest = {name: counts[name] for name in names}
    fitted = fit_regions(study.model_name, largest, options=options, **running)
    rows, mean_r, tables, pictures = {}, {}, [], []
    for name, folder in fitted.folders.items():  # one at a time, as each is tens of megabytes
        fit = load(folder / "posterior.nc")
        rows[name] = _row(fit, name, folder, len(policies[name]))
        if since is not None and (r := _informed_r(fit, since)).size:
            rows[name][f"mean R from {since}"] = interval_text(r.mean("date"))
            mean_r[name] = float(r.mean("date").median())
        pictures.append(_picture(fit, name))
        try:
            tables.append(policy_effects({name: fit}).table)
        except OptionError:
            rows[name]["policies"] = "none within the dates"
    if not tables:
        raise OptionError("No region has a policy within its dates. Are the names spelt alike?")
    effects = pd.concat(tables, ignore_index=True)
    result = PolicyEffects(effects, fitted.verdicts)
    write_table(out / "policy_effects.csv", result.summary())

    table = pd.DataFrame.from_dict(rows, orient="index")
    doubts = [f"{f.text} {f.remedy}".strip() for f in fitted.diagnose().findings]
    legend = (
        "Lines are medians, and bands hold 50% and 95%. Counts after the last date are those of "
        "people already infected. Vertical lines mark policies."
    )
    by_region, by_policy = (
        Picture(effects_figure(effects, by, shown=False), f"The change in R, by {by}")
        for by in (REGION, "policy")
    )
    sections = [
        Section("Regions", [Table(table), doubts, fitted.notes]),
        published_section(study, _across_regions(mean_r, effects)),
        Section("Counts, infections and R", [legend, *pictures]),
        Section("Policies by region", [BEFORE_AND_AFTER, by_region]),
        Section("Regions by policy", [by_policy, Table(effects_as_text(effects))]),
    ]
    write_page(out / "report.html", study.title, sections)
    return PolicyStudy(fitted, result)


def _row(fit: Fit, name: str, folder: Path, policies: int) -> dict[str, Any]:
    return {
        REGION: Link(name, f"regions/{folder.name}/report.html"),
        "policies": policies,
        "verdict": fit.diagnose().level,
        "largest R-hat": f"{pd.read_csv(folder / 'summary.csv')['r_hat'].max():.3f}",
        "divergences": int(fit.groups["sample_stats"]["diverging"].sum()),
        "still to come": interval_text(fit.posterior["still_to_come"], ",.0f"),
    }


def _informed_r(fit: Fit, since: Any) -> Any:
    """Return R from a date for as long as the counts inform it."""
    assert fit.blueprint is not None
    counts, unseen = fit.blueprint.counts, fit.blueprint.uninformed_from
    first = max(round(counts.day_of(since, "mean_r_from")), 0)
    return fit.posterior["R"][..., first : None if unseen is None else counts.dates.get_loc(unseen)]


def _picture(fit: Fit, name: str) -> Picture:
    """Draw one region's counts, infections and R side by side."""
    blueprint = fit.blueprint
    assert blueprint is not None
    stream, ahead = blueprint.streams[0], fit.forecast(blueprint.simulator.horizon)
    stream = stream._replace(counts=replace(stream.counts, name=name))
    predicted = fit.groups["predictions"][stream.name]
    counts = Picture.of(name, drawings.draw_stream, stream, predicted, (), ahead)
    pictures = [counts, *drawings.curve_pictures(blueprint, fit.posterior, None)[::-1]]
    figure = panels.grid([picture.content for picture in pictures], columns=3, shown=False)
    return Picture(figure, f"{name}: counts, infections and R over time")


def _across_regions(mean_r: dict[str, float], effects: pd.DataFrame) -> dict[str, str]:
    """Sum up the regions, under the names that ``[published.values]`` may use."""
    ours = {}
    if mean_r:
        ours["mean R"] = f"medians from {min(mean_r.values()):.2f} to {max(mean_r.values()):.2f}"
    for policy, rows in effects.explode("policies").groupby("policies"):
        sure = ", ".join(rows[REGION][rows["q95"] < 0]) or "none"
        ours[str(policy)] = (
            f"median changes from {rows['q50'].min():+.0f}% to {rows['q50'].max():+.0f}% in "
            f"{len(rows)} regions; a fall is 95% sure in: {sure}"
        )
    return ours
