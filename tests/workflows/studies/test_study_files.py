"""Study files, their data and their reports."""

import functools
import hashlib
import http.server
import threading

import pandas as pd
import pytest
from support import assert_matches, real_data

import epibayes as eb
from epibayes.workflows.studies.files import builtin_studies, load_study

SCHOOL = builtin_studies()["boarding_school"].read_text()
COUNTS = eb.example("boarding_school").astype(int).to_csv()


@pytest.mark.slow
def test_a_built_in_study_sets_the_published_figures_beside_ours(run_cli, tmp_path):
    code, out, _ = run_cli("run", "boarding-school", "--out", "here")
    assert (code, out.strip()) == (0, "here/report.html")
    summary = pd.read_csv(tmp_path / "here/summary.csv", index_col=0)
    assert_matches(summary, {"beta": (1.735, 0.053)})
    assert "<td>1.735 (sd 0.053)</td><td>1.73" in (tmp_path / "here/report.html").read_text()


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("[report]", "[reprot]", "Did you mean 'report'"),
        ("forecast = 7", "forcast = 7", "Did you mean 'forecast'"),
        ("population", "populaton", "Did you mean 'population'"),
        ("example =", "exmaple =", "Did you mean 'example'"),
        ("seed = 1", "sead = 1", "Did you mean 'seed'"),
        ('beta = "N', 'betta = "N', "Did you mean 'beta'"),
        ("why =", "wy =", "Did you mean 'why'"),
        ('"ode_sir"', '"ode_sri"', "Did you mean 'ode_sir'"),
        ('example = "boarding_school"', 'path = "absent.csv"', "absent.csv"),
        ("[fit]", "[fit", "TOML.*line"),
    ],
)
def test_a_slip_is_named_before_any_work(tmp_path, no_compiling, old, new, cause):
    (path := tmp_path / "mine.toml").write_text(SCHOOL.replace(old, new))
    with pytest.raises(eb.EpibayesError, match=cause):
        eb.run_study(path, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_download_is_checksummed_cached_and_explained_when_it_fails(tmp_path, monkeypatch):
    monkeypatch.setenv("EPIBAYES_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    (served := tmp_path / "served").mkdir()
    (served / "flu.csv").write_bytes(COUNTS.encode())
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=served)
    server = http.server.HTTPServer(("127.0.0.1", 0), handler)
    threading.Thread(target=server.serve_forever, daemon=True).start()

    def study(checksum, data=None):
        source = f'address = "http://127.0.0.1:{server.server_port}/flu.csv"\nsha256 = "{checksum}"'
        (path := tmp_path / "mine.toml").write_text(
            SCHOOL.replace('example = "boarding_school"', source)
        )
        return load_study(path, data).counts()

    right = hashlib.sha256(COUNTS.encode()).hexdigest()
    try:
        with pytest.raises(eb.DataError, match="checksum"):
            study("0" * 64)
        assert study(right).sum() == 1559
    finally:
        server.shutdown()
        server.server_close()
    assert study(right).sum() == 1559
    monkeypatch.setenv("EPIBAYES_CACHE", str(tmp_path / "empty"))
    with pytest.raises(eb.DataError, match=r"flu\.csv.*epibayes run mine --data PATH"):
        study(right)
    assert study(right, served / "flu.csv").sum() == study(right, served).sum() == 1559


def test_without_its_file_a_notebook_gets_an_example_and_is_told(capsys, tmp_path, monkeypatch):
    monkeypatch.setenv("EPIBAYES_CACHE", str(tmp_path))
    assert eb.study_data("uk_deaths").equals(eb.example("nyc_deaths"))
    assert "built-in example nyc_deaths" in capsys.readouterr().out


def test_the_studies_read_their_own_files_and_files_of_another_layout():
    deaths = load_study("uk_deaths", real_data("studies")).counts()
    assert (deaths.sum(), len(deaths)) == (580, 61)
    other = load_study(
        "us_periods", real_data("us_covid_daily.csv"), reading={"column": "new_cases"}
    )
    assert other.counts().index[-1] == pd.Timestamp("2022-04-09")
    assert "credit" not in other.counts().attrs


@pytest.mark.slow
@pytest.mark.parametrize("name", ["us_periods", "uk_deaths", "nyc_rolling", "custom_seir"])
def test_each_study_runs_with_clean_sampling(name, tmp_path):
    report, result = eb.run_study(name, data=real_data("studies"), out=tmp_path)
    for each in result.fits.values() if name == "nyc_rolling" else [result]:
        assert each.diagnose().level_of("sampler") == "ok"
    assert ("Why they differ" in report.read_text()) == (name != "custom_seir")
