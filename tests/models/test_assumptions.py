"""Each result states its delays, and a disease gives them."""

import re

import numpy as np
import pytest
from simulations import daily

import epibayes as eb

EBOLA = daily(np.random.default_rng(1).poisson(5 * np.exp(0.04 * np.arange(70))))
SETTINGS = {"seed": 1, "progress": False, "cores": 1, "chains": 2}


def mean_of(model, option):
    return eb.Delay(model.blueprint.options[option]).mean


def findings(model):
    return model.blueprint.reporters[0].checks(None)


@pytest.fixture(scope="module")
def unnamed():
    return eb.fit(eb.models.renewal(EBOLA), **SETTINGS)


def test_with_no_disease_the_defaults_are_stated_and_doubted(unnamed, tmp_path):
    stated = "generation interval of mean 5.0 days"
    for fit in (unnamed, eb.load(unnamed.save(tmp_path / "fit.nc"))):
        assert stated in str(fit)
        assert stated in fit._repr_html_()
        assert "No disease was named" in fit.diagnose().problems[-1].text
    page = unnamed.report(tmp_path / "report.html").read_text()
    assert stated in re.split("<h2>", page)[1]
    assert "No disease was named" in findings(unnamed.blueprint.rebuild(EBOLA[:30]))[-1].text


def test_naming_the_disease_in_a_refit_gives_its_r(unnamed, tmp_path):
    fit = eb.load(unnamed.save(tmp_path / "fit.nc")).refit(EBOLA, disease="Ebola")
    # Wallinga and Lipsitch's R for a gamma interval of mean 15.3 and sd 9.3, growing 4% a day
    right = (1 + 0.04 * 9.3**2 / 15.3) ** ((15.3 / 9.3) ** 2)
    assert float(fit.posterior["R_today"].median()) == pytest.approx(right, rel=0.1)
    assert "mean 15.3 days" in str(fit)
    assert not [f for f in fit.diagnose().problems if f.check == "assumptions"]


@pytest.mark.parametrize(
    ("name", "options", "days"),
    [
        ("cases", {"disease": "ebola"}, 10.3),
        ("new_hospitalisations", {"disease": "ebola"}, 10.3 + 5.0),
        ("deaths", {"disease": "ebola"}, 10.3 + 8.2),
        ("value", {"disease": "ebola", "counted": "deaths"}, 10.3 + 8.2),
        ("deaths", {"disease": "ebola", "delay": 3}, 3),
        ("admissions", {}, 5.5),
        ("deaths", {}, 24.3),
    ],
)
def test_the_delay_suits_what_is_counted(name, options, days):
    series = EBOLA[:20].rename(name)
    assert mean_of(eb.models.renewal(series, **options), "delay") == pytest.approx(days, abs=0.05)


def test_regions_and_streams_get_the_delay_of_what_they_count():
    deaths = EBOLA[:20].rename("deaths")
    regions = eb.models.renewal({"A": deaths, "B": deaths}, by="region", disease="ebola")
    assert mean_of(regions, "delay") == pytest.approx(18.5, abs=0.05)
    streams = eb.models.renewal({"cases": deaths, "deaths": deaths}, disease="ebola")
    means = [eb.Delay(text).mean for text in streams.blueprint.options["delay"].values()]
    assert means == pytest.approx([10.3, 18.5], abs=0.05)


def test_a_delay_with_no_source_is_doubted():
    doubt = findings(eb.models.renewal(EBOLA[:20], disease="flu", counted="admissions"))[-1]
    assert doubt.level == "caution"
    assert "no preset for the days from onset to admission in influenza" in doubt.text


def test_examples_know_their_disease_and_own_delays_need_none():
    own = {"generation_interval": "covid_generation_interval", "delay": "covid_incubation"}
    examples = [eb.example("nyc_admissions")[:30], eb.read_counts("nyc_cases", end="2020-03-30")]
    for model in (*map(eb.models.renewal, examples), eb.models.renewal(EBOLA[:20], **own)):
        assert [finding.level for finding in findings(model)] == ["ok"]


def test_deconvolution_follows_the_disease():
    post, ebola = (eb.models.death_deconvolution(EBOLA, disease=name) for name in (None, "ebola"))
    assert [m.blueprint.options["transmission_days"] for m in (post, ebola)] == [7, 30]
    assert "No disease was named" in findings(post)[-1].text
    assert (
        post.blueprint.rebuild(EBOLA, disease="ebola").blueprint.options == ebola.blueprint.options
    )


@pytest.mark.slow
def test_the_command_line_takes_a_disease_for_each_region(run_cli, tmp_path):
    EBOLA[:35].to_frame("A").assign(B=EBOLA * 2).to_csv(tmp_path / "cases.csv", index_label="date")
    quick = ("--draws", 100, "--chains", 2, "--seed", 1, "--workers", 1, "--by", "columns")
    flags = ("--model", "renewal", "--disease", "mpox", "--set", "holidays=US", *quick)
    code, _, errors = run_cli("forecast", "cases.csv", *flags, "--report", "page.html")
    assert code == 0
    for text in (errors, (tmp_path / "page.html").read_text()):
        assert text.count("generation interval of mean 8.5 days") == 1


def test_a_stream_may_have_braces_in_its_name():
    streams = {"cases {all}": EBOLA[:20], "deaths": EBOLA[:20]}
    stated = findings(eb.models.renewal(streams, disease="ebola"))[0].text
    assert "delay from infection to onset of cases {all} of mean 10.3 days" in stated
