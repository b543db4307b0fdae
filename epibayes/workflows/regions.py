"""One model fitted to each of many regions, with an index of the results."""

import hashlib
import warnings
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from epibayes.data.counts import label
from epibayes.data.notes import counted, listed
from epibayes.errors import DataError, EpibayesWarning, OptionError, check_choice, check_whole
from epibayes.files import StrPath
from epibayes.fitting import Fit
from epibayes.fitting.result import MOST_INTERVALS_AHEAD
from epibayes.fitting.verdict import Verdict
from epibayes.models.blueprint import Stream
from epibayes.models.weekly_panel import named_series
from epibayes.report import panels, region_figures
from epibayes.report.page import Link, Section, Table, fragment, number_text, write_page
from epibayes.report.region_figures import BAND_LEVELS, BANDS
from epibayes.text import file_names, terminal_text
from epibayes.workflows import region_tasks, task_store
from epibayes.workflows.outputs import check_folder, write_outputs, write_table
from epibayes.workflows.region_tasks import Model
from epibayes.workflows.tasks import run_tasks

_MOST_PANELS = 120


@dataclass(frozen=True, eq=False, repr=False)
class RegionFits:
    """What `fit_regions` found. Each whole fit is in its region's folder, for `load`.

    Attributes
    ----------
    curves : dict
        For each region, frames of quantiles by date: "counts" (with ``observed``), and "R" and
        "forecast" where there are such.
    table : pandas.DataFrame
        A row a region. ``R`` on the last date, the ``growth`` of the expected counts in percent a
        week and the ``forecast`` total are medians; ``_lower`` and ``_upper`` bound 95%.
    verdicts, failures : dict
        The `Verdict` on each region's fit, or why it has none.
    resumed : list
        The regions that an earlier call had finished.
    folders : dict
        Each region's folder, if `out` was given.
    index : pathlib.Path or None
        The index page.
    """

    curves: dict[str, dict[str, pd.DataFrame]]
    table: pd.DataFrame
    verdicts: dict[str, Verdict]
    failures: dict[str, str]
    resumed: list[str]
    folders: dict[str, Path]
    index: Path | None

    def plot(self, kind: str = "ranking") -> Any:
        """Draw the regions.

        Parameters
        ----------
        kind : {"ranking", "R", "counts"}
            The latest R, or else growth, of every region; or a panel for each of the first twelve,
            with R over time or with the counts and their forecast.

        Returns
        -------
        matplotlib.figure.Figure
        """
        check_choice("kind of plot", kind, ("ranking", "counts", *["R"] * ("R" in self.table)))
        if kind == "ranking":
            return region_figures.ranking(self.table, shown=True)
        first: list[Any] = [region_figures.panel(*item, kind) for item in self.curves.items()][:12]
        return panels.grid([picture.content for picture in first], columns=3)

    def _in_words(self) -> pd.DataFrame:
        table = self.table
        words = pd.DataFrame({"last date": table["date"].map(label)})
        for name, title, write in (
            ("R", "R", "{:.2f}".format),
            ("growth", "growth a week", lambda percent: f"{percent:+,.0f}%"),
            ("forecast", "forecast total", lambda count: number_text(round(count))),
        ):
            if name in table:
                words[title] = [
                    "{} ({} to {})".format(*map(write, row)) if np.isfinite(row).all() else ""
                    for row in table[[name, f"{name}_lower", f"{name}_upper"]].to_numpy()
                ]
        return words.assign(verdict=table["verdict"])

    def _headline(self) -> str:
        levels = Counter(self.table["verdict"])
        said = (
            (levels["ok"], "passed every check"),
            (levels["caution"], "to use with care"),
            (levels["fail"], "not to be trusted"),
            (len(self.failures), "not fitted"),
        )
        regions = counted(len(self.table) + len(self.failures), "region")
        return f"{regions}: {', '.join(f'{count} {text}' for count, text in said if count)}."

    def _troubles(self) -> list[str]:
        doubted = {name: v.problems[0] for name, v in self.verdicts.items() if not v.ok}
        return [
            *(f"{name} is not fitted. {why}" for name, why in self.failures.items()),
            *(f"{name}: {found.text} {found.remedy}" for name, found in doubted.items()),
        ]

    def _write_index(self, path: Path, model: str) -> None:
        words = self._in_words().reset_index()
        links = [Link(name, f"{self.folders[name].name}/report.html") for name in words["region"]]
        words["region"] = pd.Series(links, dtype=object)
        pictures = [
            region_figures.panel(name, own, kind)
            for name, own in list(self.curves.items())[:_MOST_PANELS]
            for kind in ("counts", "R")
            if kind in own
        ]
        legend = "Medians, with 95% intervals. Each region's name leads to its report."
        sections = [
            Section("Regions", [self._headline(), legend, Table(words)]),
            Section("Doubts and failures", [self._troubles()]),
            Section("Ranking", region_figures.ranking_pictures(self.table)),
            Section("Each region", ["The bands hold 50% and 95%.", *pictures]),
        ]
        write_page(path, f"{model} by region", sections)

    def __repr__(self) -> str:
        table = self._in_words().rename_axis(None).to_string()
        return terminal_text("\n".join([table, self._headline(), *self._troubles()[:10]]))

    def _repr_html_(self) -> str:
        return fragment([self._headline(), Table(self._in_words()), self._troubles()])


def fit_regions(
    factory_or_name: Model,
    regions: Any,
    *,
    options: Mapping[str, Any] | None = None,
    fit_options: Mapping[str, Any] | None = None,
    forecast: int = 0,
    out: StrPath | None = None,
    executor: Any = None,
    workers: int | None = None,
    seed: int | None = None,
    progress: bool = True,
) -> RegionFits:
    """Fit one model to each region. A region that fails is reported, and the rest go on.

    Parameters
    ----------
    factory_or_name : factory or str
        Such as ``epibayes.models.renewal`` or "renewal".
    regions : mapping of pandas.Series, or pandas.DataFrame
        New counts of each region, as `read_regions` gives them.
    options, fit_options : mapping, optional
        Keywords of the factory and of `fit`. An option such as ``population`` may be a mapping
        with a value for each region.
    forecast : int
        Intervals to look ahead.
    out : path, optional
        Gets index.html, regions.csv and a folder for each region. A second call fits only the
        regions whose counts or options have changed, or that were not finished.
    executor : concurrent.futures.Executor or distributed.Client, optional
        Where the fits run; its workers must be able to write to `out`. By default, on local
        processes.
    workers : int, optional
        How many of those; one a core by default.
    seed : int, optional
        A region's draws depend on it and on the region's name alone.
    progress : bool
        Show a progress bar.

    Returns
    -------
    RegionFits
    """
    options, settings = dict(options or {}), dict(fit_options or {})
    model = region_tasks.checked_model(factory_or_name, options, settings)
    forecast = check_whole("forecast", forecast or 0, 0, MOST_INTERVALS_AHEAD)
    if not isinstance(regions, Mapping | pd.DataFrame):
        raise OptionError("regions must map names to counts, as read_regions(file, by=...) does.")
    named = named_series(regions)
    root = None if out is None else check_folder(out).absolute()
    folders = {name: root / stem for name, stem in file_names(named).items()} if root else {}
    tasks = {
        name: {
            "model": model,
            "name": name,
            "counts": counts,
            "options": region_tasks.options_for(model, name, options, named),
            "settings": settings,
            "forecast": forecast,
            "folder": str(folders[name]) if root else None,
            "seed": region_tasks.task_seed(seed, name),
        }
        for name, counts in named.items()
    }
    # No region's folder begins with a dot.
    store = None if root is None else root / ".tasks"
    if store is not None:
        _forget_overwritten(store, tasks)
    done = run_tasks(
        _fit_region,
        tasks,
        executor=executor,
        workers=workers,
        folder=store,
        description="Fitting regions",
        progress=progress,
    )
    skipped = regions.skipped if isinstance(regions, dict) and hasattr(regions, "skipped") else {}
    failures = {**skipped, **done.failures}
    if not done.results:
        name, why = next(iter(done.failures.items()))
        raise DataError(f"No region could be fitted. {name!r}: {why}")
    verdicts = {name: region_tasks.as_verdict(r["findings"]) for name, r in done.results.items()}
    rows = {n: {**r["row"], "verdict": verdicts[n].level} for n, r in done.results.items()}
    result = RegionFits(
        curves={name: record["curves"] for name, record in done.results.items()},
        table=pd.DataFrame.from_dict(rows, orient="index").rename_axis("region"),
        verdicts=verdicts,
        failures=failures,
        resumed=done.resumed,
        folders={name: folder for name, folder in folders.items() if name in rows},
        index=None if root is None else root / "index.html",
    )
    if result.index is not None:
        write_table(result.index.with_name("regions.csv"), result.table)
        result._write_index(result.index, region_tasks.model_name(model))
    said = list(dict.fromkeys(text for r in done.results.values() for text in r["warnings"]))[:5]
    if done.failures:
        said.append(
            f"No fit for {listed(list(done.failures))}. {next(iter(done.failures.values()))}"
        )
    if untrusted := [name for name, verdict in verdicts.items() if verdict.level == "fail"]:
        said.append(f"Do not trust the fits of {listed(untrusted)}.")
    if unseen := [name for name, folder in result.folders.items() if _stamp(folder) is None]:
        said.append(f"The files of {listed(unseen)} are on workers that do not share {root}.")
    for text in said:
        warnings.warn(text, EpibayesWarning, stacklevel=2)
    return result


def _stamp(folder: Path) -> str | None:
    """Tell one fit's files from another's; None if some are missing."""
    if not all((folder / n).is_file() for n in ("posterior.nc", "summary.csv", "report.html")):
        return None
    files = (folder / "summary.csv", folder / "forecast.csv")
    return hashlib.sha256(b"".join(f.read_bytes() for f in files if f.is_file())).hexdigest()


def _forget_overwritten(folder: Path, tasks: Mapping[str, Mapping[str, Any]]) -> None:
    """Have a finished region fitted again if its files are gone, or are those of another run."""
    store = task_store.TaskStore(folder, _fit_region)
    for arguments in tasks.values():
        with suppress(LookupError):
            path = store.path(arguments)
            stamp = task_store.load(path)["stamp"]
            if stamp != _stamp(Path(arguments["folder"])):
                path.unlink()


def _fit_region(
    model: Model,
    name: str,
    counts: Any,
    options: Mapping[str, Any],
    settings: Mapping[str, Any],
    forecast: int,
    folder: str | None,
    seed: int | None,
) -> dict[str, Any]:
    result, said = region_tasks.fit_one(model, counts, options, settings, seed)
    blueprint, posterior = result.blueprint, result.posterior
    assert blueprint is not None
    stream = blueprint.streams[0]
    fitted = _bands(result.groups["predictions"][stream.name])
    curves = {"counts": fitted.assign(observed=stream.counts.values)}
    row = {"date": stream.counts.dates[-1]}
    # In a compartmental model R is a number of people, and the curves say so.
    is_ratio = any(c.variables == ("R",) and c.reference for c in blueprint.curves)
    if is_ratio and posterior["R"].ndim == 3:
        curves["R"] = _bands(posterior["R"]).assign(informed=True)
        if (unseen := blueprint.uninformed_from) is not None:
            curves["R"]["informed"] = curves["R"].index < unseen
        row |= _interval("R", posterior["R"].values[..., -1])
    row |= _interval("growth", _growth(result, stream))
    if forecast:
        ahead = result.forecast(forecast)
        row |= _interval("forecast", ahead.values.sum(axis=-1))
        if stream.cumulative:
            ahead = ahead.cumsum("date") + stream.counts.values[stream.counts.observed[-1]]
        curves["forecast"] = _bands(ahead)
    if folder is not None:
        write_outputs(result, folder, forecast=forecast, title=name)
        if not forecast:  # an earlier run's would pass for this one's
            Path(folder, "forecast.csv").unlink(missing_ok=True)
    return {
        "row": row,
        "curves": curves,
        "findings": region_tasks.plain_findings(result),
        "warnings": said,
        "stamp": None if folder is None else _stamp(Path(folder)),
    }


def _growth(result: Fit, stream: Stream) -> np.ndarray:
    """Return the percent change of the expected counts from the week before last to the last."""
    if "growth" in result.posterior and result.posterior["growth"].ndim == 3:
        return result.posterior["growth"].values[..., -1]
    source = result.posterior.get(stream.expected, result.groups["predictions"][stream.name])
    expected = np.diff(source.values, axis=-1) if stream.cumulative else source.values
    step = stream.counts.step if stream.counts.is_dated else 1
    width = min(max(1, 7 // step), expected.shape[-1] // 2)
    before, last = expected[..., -2 * width : -width].sum(-1), expected[..., -width:].sum(-1)
    return 100 * (((last + 1e-9) / (before + 1e-9)) ** (7 / (width * step)) - 1)


def _bands(draws: xr.DataArray) -> pd.DataFrame:
    rows = pd.DataFrame(draws.values.reshape(-1, draws.shape[-1]))
    quantiles = rows.quantile(list(BAND_LEVELS)).to_numpy().T
    return pd.DataFrame(quantiles, draws.indexes[draws.dims[-1]].rename("date"), list(BANDS))


def _interval(name: str, draws: np.ndarray) -> dict[str, float]:
    figures = np.nanquantile(draws, [0.5, 0.025, 0.975]).tolist()
    return dict(zip((name, f"{name}_lower", f"{name}_upper"), figures, strict=True))
