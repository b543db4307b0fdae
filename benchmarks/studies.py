"""The long runs of two studies, once compiled."""

import epibayes as eb
from benchmarks._common import REAL_DATA, row, seconds
from epibayes.workflows.studies.files import load_study


def run() -> list[dict]:
    admissions, quiet = eb.example("nyc_admissions"), {"seed": 1, "progress": False}
    eb.rolling(admissions, last_day=20, settings={"draws": 10}, **quiet)
    rows = [
        row(
            "five rolling SIRH windows",
            seconds(lambda: eb.rolling(admissions, last_day=35, **quiet)),
            "s",
        )
    ]
    study = load_study("uk_deaths", REAL_DATA if REAL_DATA.is_dir() else None)
    if study.at_hand() is not None:
        model = eb.models.delayed_deaths_sir(study.counts(), **study.model_options)
        eb.fit(model, "paper", draws=10, **quiet)
        rows.append(
            row(
                "UK deaths, the paper's 2 million iterations",
                seconds(lambda: eb.fit(model, "paper", **quiet)),
                "s",
            )
        )
    return rows
