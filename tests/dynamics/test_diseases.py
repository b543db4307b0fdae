"""The delays by disease agree with their papers, and are found by the names people use."""

import math
import re

import numpy as np
import pandas as pd
import pytest
from support import ROOT, real_data

import epibayes as eb
from epibayes.dynamics.delays import PRESETS, generation_weights
from epibayes.dynamics.diseases import DISEASES, QUANTITIES, disease_named


def lognormal(median, dispersion):
    spread = math.log(dispersion) ** 2
    mean = median * math.exp(spread / 2)
    return mean, mean * math.sqrt(math.expm1(spread))


COVID_ADMISSION, COVID_DEATH = (5.14, 4.2), (18.8, 0.45 * 18.8)
# The mean and sd of the generation interval, incubation, onset to admission and onset to death.
# A product is a published mean times a borrowed coefficient of variation.
PUBLISHED = {
    "covid-19": [(5.05, 1.93), (5.52, 2.41), COVID_ADMISSION, COVID_DEATH],
    "covid-19-delta": [(3.8, 3.8 * 0.565), (4.41, 4.41 * 0.437), COVID_ADMISSION, COVID_DEATH],
    "covid-19-omicron": [(3.0, 3.0 * 0.565), (3.42, 3.42 * 0.437), COVID_ADMISSION, COVID_DEATH],
    "influenza": [(3.2, 2.1), lognormal(1.4, 1.51), None, None],
    "rsv": [(7.5, 2.1), lognormal(4.4, 1.24), None, None],
    "measles": [(11.7, 11.7 * 0.215), lognormal(12.5, 1.23), None, None],
    "mpox": [(8.5, 5.0), (5.6, 4.4), None, None],
    "mpox-clade-i": [(17.5, 10.5), (9.8, 2.9), None, None],
    "ebola": [(15.3, 9.3), (10.3, 8.2), (5.0, 4.7), (8.2, 6.4)],
    "sars": [(8.4, 3.8), lognormal(4.0, 1.81), (4.85, 3.49), (23.7, 23.7 * 0.712)],
    "mers": [(6.8, 4.1), lognormal(5.2, 1.696), None, (14.6, 10.4)],
}


def assert_moments(delay, mean, sd):
    assert delay.mean == pytest.approx(mean, abs=0.01)
    if not math.isnan(sd):  # whole days add 1/6 to the variance
        assert delay.sd == pytest.approx(math.sqrt(sd**2 + 1 / 6), abs=0.015)


@pytest.mark.parametrize("name", DISEASES)
def test_means_and_sds_are_the_published_ones(name):
    for quantity, figures in zip(QUANTITIES, PUBLISHED[name], strict=True):
        estimate = getattr(disease_named(name), quantity)
        if figures is None:
            assert estimate is None
        else:
            assert_moments(estimate.delay, *figures)


def test_figures_agree_with_the_data_files():
    database = pd.read_csv(real_data("benchmarks/delays_epiparameter.csv"), index_col="entry")
    literature = pd.read_csv(real_data("benchmarks/delays_literature.csv")).fillna({"variant": ""})
    entries = {
        "incubation": {"influenza": 4, "rsv": 9, "measles": 7, "sars": 3}
        | {"mpox": 60, "mpox-clade-i": 126, "ebola": 65},
        "generation_interval": {"mpox": 61, "mpox-clade-i": 128},
    }
    for quantity, by_name in entries.items():
        for name, entry in by_name.items():
            row, estimate = database.loc[entry], getattr(disease_named(name), quantity)
            by_median = math.isnan(row["mean"])
            figures = (
                lognormal(*row[["median", "dispersion"]]) if by_median else row[["mean", "sd"]]
            )
            assert not row["inconsistent"]
            assert estimate.source.startswith(row["first_author"])
            assert_moments(estimate.delay, *figures)

    for name, quantity, disease, variant, author in [
        ("delta", "generation_interval", "COVID-19", "Delta", "Park"),
        ("omicron", "generation_interval", "COVID-19", "Omicron", "Park"),
        ("delta", "incubation", "COVID-19", "Delta", "Wu"),
        ("omicron", "incubation", "COVID-19", "Omicron", "Wu"),
        ("flu", "generation_interval", "influenza", "seasonal", "Chan"),
        ("rsv", "generation_interval", "RSV", "", "Vink"),
        ("measles", "generation_interval", "measles", "", "Vink"),
        ("sars", "generation_interval", "SARS", "", "Lipsitch"),
        ("mers", "generation_interval", "MERS", "", "Cauchemez"),
    ]:
        rows = literature[(literature["disease"] == disease) & (literature["variant"] == variant)]
        (row,) = rows[rows["citation"].str.startswith(author)].itertuples()
        estimate = getattr(disease_named(name), quantity)
        assert_moments(estimate.delay, row.value, row.sd)
        assert pd.isna(row.doi) or estimate.doi == row.doi
        assert ("stand-in" in estimate.note) == (row.quantity == "serial interval")


@pytest.mark.parametrize("quantity", ["generation_interval", "incubation", "onset_to_death"])
def test_covid_is_the_released_presets(quantity):
    estimate = getattr(disease_named("covid-19"), quantity)
    assert estimate.delay == eb.Delay(f"covid_{quantity}")
    assert estimate.source == PRESETS[f"covid_{quantity}"][1]


@pytest.mark.parametrize("name", DISEASES)
def test_generation_intervals_suit_the_renewal_equation(name):
    delay = DISEASES[name].generation_interval.delay
    weights = generation_weights(delay)
    assert weights[0] == 0
    assert weights.sum() == pytest.approx(1)
    assert weights @ np.arange(len(weights)) == pytest.approx(delay.mean, abs=0.01)


def test_what_is_borrowed_says_so():
    table = eb.diseases()
    borrowed = table[table["note"].str.contains("borrowed")]
    assert set(zip(borrowed["disease"], borrowed["quantity"], strict=True)) == {
        *((f"covid-19-{variant}", q) for variant in ("delta", "omicron") for q in QUANTITIES),
        ("measles", "generation_interval"),
        ("sars", "onset_to_death"),
    }


@pytest.mark.parametrize(
    ("name", "aliases"),
    {
        "covid-19": ["covid", "COVID19", " Covid_19 ", "SARS-CoV-2"],
        "covid-19-delta": ["Delta", "covid delta", "SARS-CoV-2 Delta"],
        "covid-19-omicron": ["omicron", "covid-19 omicron", "COVID_19_OMICRON"],
        "influenza": ["flu", "Influenza A"],
        "rsv": ["Respiratory syncytial virus"],
        "measles": ["rubeola"],
        "mpox": ["monkeypox", "monkey pox", "mpox clade II"],
        "mpox-clade-i": ["Mpox clade 1", "monkeypox clade I"],
        "ebola": ["EVD", "Ebola virus disease"],
        "sars": ["SARS-CoV", "sars-cov-1"],
        "mers": ["MERS-CoV"],
    }.items(),
)
def test_keys_titles_and_aliases_find_the_disease(name, aliases):
    for alias in [name, DISEASES[name].title, *aliases]:
        assert disease_named(alias).name == name


@pytest.mark.parametrize("name", ["plague", "", "-", "influenza b", None, 19, ["flu"], b"flu"])
def test_anything_else_is_refused(name):
    with pytest.raises(eb.OptionError, match=r"Unknown disease .*Choose from: covid-19, "):
        disease_named(name)


def test_a_misspelling_gets_a_suggestion():
    with pytest.raises(eb.OptionError, match="Did you mean 'measles'"):
        disease_named("Measels")


def test_the_table_has_a_cited_row_for_each_estimate():
    table = eb.diseases()
    assert " ".join(table.columns) == "disease quantity delay mean sd source doi note uncertain"
    assert list(zip(table["disease"], table["quantity"], strict=True)) == [
        (name, quantity)
        for name, row in PUBLISHED.items()
        for quantity, figures in zip(QUANTITIES, row, strict=True)
        if figures
    ]
    for row in table.itertuples():
        delay = eb.Delay(row.delay)
        assert delay == getattr(DISEASES[row.disease], row.quantity).delay
        assert (row.mean, row.sd) == (delay.mean, delay.sd)
        assert re.match(r'.+ \d{4}, ".+"', row.source)
        assert re.fullmatch(r"(10\.\d+/\S+)?", row.doi)


def test_the_page_gives_each_figure_and_source():
    page = (ROOT / "docs" / "diseases.md").read_text(encoding="utf-8")
    for row in eb.diseases().itertuples():
        (line,) = re.findall(rf"^\| `{row.disease}` \|(.*)\|$", page, re.M)
        cell = line.split("|")[QUANTITIES.index(row.quantity)]
        assert f" {row.mean:.1f} ({row.sd:.1f})" in cell
        assert ("†" in cell) == ("stand-in" in row.note)
        assert ("‡" in cell) == ("borrowed" in row.note)
        assert row.source in " ".join(page.split())
