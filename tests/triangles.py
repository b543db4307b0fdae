"""Simulated reporting triangles whose eventual counts are known. Each person has a delay."""

import numpy as np
import pandas as pd
from support import real_data

import epibayes as eb

START = pd.Timestamp("2024-01-01")


def line_list(means, mean_delay=2.0, longest=6, seed=0, step=1, sundays=0.0):
    """Return people with rounded-down gamma delays. `sundays` of that day's reports wait a day."""
    rng = np.random.default_rng(seed)
    at = np.repeat(np.arange(len(means)), rng.poisson(means))
    delays = rng.gamma(2, np.broadcast_to(mean_delay, len(means))[at] / 2).astype(int)
    delays += ((at + delays) % 7 == 6) & (rng.random(len(at)) < sundays)
    days = {"onset": at, "reported": at + np.minimum(delays, longest)}
    return pd.DataFrame({k: START + pd.to_timedelta(v * step, "D") for k, v in days.items()})


def triangle(people, **options):
    """Read them as they stood on the last date of onset."""
    columns = {"date_column": "onset", "report_column": "reported", "line_list": True}
    return eb.read_reports(people, **{**columns, "as_of": people["onset"].max(), **options})


def eventual(people):
    return people.groupby("onset").size()


def germany(as_of, **options):
    """Return the national hospitalisations, and what their last 7 days came to 40 days later."""
    reports = eb.read_reports(
        real_data("benchmarks/germany_hosp_triangle_national.csv.gz"),
        date_column="reference_date",
        report_column="report_date",
        column="count",
        where={"age_group": "00+"},
        as_of=as_of,
        **options,
    )
    truth = pd.read_csv(real_data("benchmarks/germany_hosp_truth.csv"))
    truth = truth.query("date == @as_of and location == 'DE' and age_group == '00+'")
    return reports, truth["after_40_days"].item()
