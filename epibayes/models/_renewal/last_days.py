"""Whether Rt today rests on an abrupt shift in the last few counts."""

import math
from collections.abc import Iterator

import numpy as np
import xarray as xr

from epibayes.data.gridding import label
from epibayes.models.blueprint import Blueprint
from epibayes.models.components.reporting import Reporting
from epibayes.report import Finding

# A shift counts if it is this large, as a ratio, and this many standard errors.
_LEAST_SHIFT, _LEAST_SCORE = 1.3, 3.2
_LEAST_MONTHLY_FALL = 2


def ends_in_a_fall(blueprint: Blueprint, source: Reporting) -> bool:
    """Guess, before the fit, whether the last counts fall abruptly."""
    return any(shift < 0 for _, _, shift in _shifts(blueprint, source, xr.Dataset()))


def abrupt_shifts(blueprint: Blueprint, source: Reporting, posterior: xr.Dataset) -> list[Finding]:
    """Warn of each shift. The walk bends to follow it, so the residuals hide it."""
    found = []
    for name, date, shift in _shifts(blueprint, source, posterior):
        whose = f"{name}: " * (len(blueprint.streams) > 1)
        text = (
            f"{whose}From {label(date)} on, the counts are abruptly "
            f"{abs(math.expm1(shift)):.0%} {'above' if shift > 0 else 'below'} their earlier "
            "trend. Rt today and the forecast may rest on that alone."
        )
        cause = "a backlog" if shift > 0 else "a holiday or late reports"
        remedy = (
            f"So sudden a shift more often comes from {cause} than from transmission. Give "
            f"holidays={'' if source.late else ' or reporting_delay='}, or fit again without "
            "those counts."
        )
        found.append(Finding("abrupt", "caution", "model", text, remedy))
    return found


def _shifts(
    blueprint: Blueprint, source: Reporting, posterior: xr.Dataset
) -> Iterator[tuple[str, object, float]]:
    """Yield each region whose last counts leave their trend, with the date and the log ratio."""
    name = f"k{source.suffix}"
    for region, habits in enumerate(source.habits):
        counts, k = habits.counts, blueprint.parameters[name].typical
        if name in posterior:
            k = np.median(posterior[name].values.reshape(-1, len(source.counts))[:, region])
        reported = source.of_region(slice(region, region + 1)).reported
        exposure = counts.interval_means(reported * np.ones(len(source.days)))
        exposure *= counts.relative_lengths
        if f"weekday{source.suffix}" in posterior:
            factors = posterior[f"weekday{source.suffix}"].mean(("chain", "draw")).values
            exposure = exposure * factors.reshape(-1, 7)[region, counts.dates.day_of_week]  # type: ignore[attr-defined]
        exposure = counts.over_spans(exposure)
        seen, k = counts.observed, habits.dispersion(np.full(len(counts.observed), k))
        kept = (habits.disturbed()[seen] < 0.1) & (exposure[seen] > 1e-3)
        if not len(seen := seen[kept]):
            continue
        logs = np.log((counts.values[seen] + 0.5) / exposure[seen])
        times = seen - counts.spans[seen] / 2
        variances = 1 / k[kept] + 1 / (counts.values[seen] + 0.5)
        # Within a week a change in transmission can hardly have reached the counts in full.
        lately = int(np.sum((seen[-1] - seen) * counts.step < 7))
        lengths, earlier = (range(2, lately + 1), 14) if lately > 1 else ([1], 6)
        # Seasons bend a trend over months, and only a fall hints at a month that is incomplete.
        earlier = 4 if counts.months else earlier
        shifts = {n: _shift(times, logs, variances, n, earlier) for n in lengths}
        least = math.log(_LEAST_MONTHLY_FALL if counts.months else _LEAST_SHIFT)
        length, (score, shift) = max(shifts.items(), key=lambda item: item[1][0])
        if score > _LEAST_SCORE and (-shift if counts.months else abs(shift)) > least:
            yield counts.name, counts.dates[seen[-length]], shift


def _shift(
    times: np.ndarray, logs: np.ndarray, variances: np.ndarray, length: int, earlier: int
) -> tuple[float, float]:
    """Return the score and the size of a step in the last `length` of some log counts."""
    before, after = slice(-length - earlier, -length), slice(-length, None)
    if (count := len(logs[before])) < 4:
        return 0.0, 0.0
    centre = times[before].mean()
    misses = logs - np.polyval(np.polyfit(times[before] - centre, logs[before], 1), times - centre)
    shift, spread = misses[after].mean(), np.sum(misses[before] ** 2) / (count - 2)
    reach = (times[after].mean() - centre) ** 2 / np.sum((times[before] - centre) ** 2)
    variance = max(variances[before].mean(), spread) * (1 / count + reach)
    variance += max(variances[after].mean(), spread) / length
    # A bend begins gently, and one stray report leaves the others where they were.
    follows = misses[after] * shift > 0.4 * shift**2
    is_step = follows[0] and np.sum(~follows) <= length // 5
    return is_step * abs(shift) / math.sqrt(variance), shift
