"""Score the nowcast on the German hub's task: ``python -m benchmarks._nowcast_scores [OPTIONS]``.

The task is that of Wolffram et al. (2023), doi:10.1371/journal.pcbi.1011394: on each day, the
7-day sums that end 0 to 28 days earlier, against those sums as they stood 40 days after their last
day. It needs the hub's triangle and truth, which are not in the repository.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from loky import get_reusable_executor

import epibayes as eb
from benchmarks._common import REAL_DATA

LEVELS = np.array([0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975])
ORIGINS = pd.date_range("2021-11-22", "2022-04-29")
SECOND_HALF = ORIGINS[len(ORIGINS) // 2 + 1]
# The hospitalisations are dated by the report of their case.
RENEWAL_DAYS = 90
RENEWAL = {"generation_interval": "Gamma(mean=4, sd=2.5)", "delay": "Gamma(mean=7, sd=3)"}


def is_task(origin: pd.Timestamp, back: int) -> bool:
    """Leave out what the hub's teams were not asked on its first days."""
    day = (origin - ORIGINS[0]).days
    return not (day == 0 and back < 2) and not (day < 3 and back > 22)


def scored(origin: pd.Timestamp, given: argparse.Namespace, settings: dict) -> pd.DataFrame:
    folder, ages, is_renewal = given.data, given.ages, given.model == "renewal"
    warnings.simplefilter("ignore", eb.EpibayesWarning)
    reports = eb.read_reports(
        folder / "germany_hosp_triangle_national.csv.gz",
        date_column="reference_date",
        report_column="report_date",
        column="count",
        as_of=origin,
        start=origin - pd.Timedelta(days=RENEWAL_DAYS - 1) if is_renewal else None,
        **{"by": "age_group"} if ages else {"where": {"age_group": "00+"}},
    )
    options = RENEWAL | {"feedback": given.feedback} if is_renewal else {}
    model = getattr(eb.models, given.model)(reports, max_delay=40, **options)
    fit = eb.fit(model, seed=1, progress=False, cores=1, **settings)
    draws, strata = fit.nowcast()[..., -35:], reports.strata if ages else ["00+"]
    sums = draws.rolling(date=7).sum().values.reshape(-1, len(strata), 35)[..., :5:-1]
    truth = pd.read_csv(folder / "germany_hosp_truth.csv", parse_dates=["date"])
    truth = truth[truth["location"] == "DE"].set_index(["age_group", "date"])["after_40_days"]
    doubts, rows = " ".join(sorted({f.check for f in fit.diagnose().problems})), []
    for (at, back), _ in np.ndenumerate(sums[0]):
        if is_task(origin, back):
            misses = truth[strata[at], origin - pd.Timedelta(days=back)]
            misses -= np.quantile(sums[:, at, back], LEVELS)
            wis = 2 * np.maximum(LEVELS * misses, (LEVELS - 1) * misses).mean()
            inside = [misses[low] >= 0 >= misses[-1 - low] for low in (2, 0)]
            rows.append((origin, strata[at], back, wis, *inside, doubts))
    columns = ["origin", "stratum", "days_back", "wis", "coverage_50", "coverage_95", "doubts"]
    return pd.DataFrame(rows, columns=columns)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=REAL_DATA.parent / "benchmarks")
    parser.add_argument("--model", choices=["nowcast", "renewal"], default="nowcast")
    parser.add_argument("--feedback", action="store_true", help="for renewal")
    parser.add_argument("--ages", action="store_true", help="the six age groups, fitted together")
    parser.add_argument("--every", type=int, default=1, help="days between the dates scored")
    parser.add_argument("--first-half", action="store_true")
    parser.add_argument("--out", type=Path, help="a CSV file for each task's score")
    for name in ("chains", "draws", "tune", "workers"):
        parser.add_argument(f"--{name}", type=int)
    given = parser.parse_args()
    settings = {n: getattr(given, n) for n in ("chains", "draws", "tune") if getattr(given, n)}
    origins = ORIGINS[ORIGINS < SECOND_HALF] if given.first_half else ORIGINS
    pool = get_reusable_executor(given.workers, env={"OPENBLAS_NUM_THREADS": "1"})
    runs = [pool.submit(scored, origin, given, settings) for origin in origins[:: given.every]]
    tasks = pd.concat([run.result() for run in runs])
    if given.out:
        tasks.to_csv(given.out, index=False)
    half = np.where(tasks["origin"] < SECOND_HALF, "first half", "second half")
    both = pd.concat([tasks.assign(dates=half), tasks.assign(dates="all")]).groupby("dates")
    print(both[["wis", "coverage_50", "coverage_95"]].mean().assign(tasks=both.size()).round(3))
    print(tasks.groupby("origin")["doubts"].first().value_counts())


if __name__ == "__main__":
    main()
