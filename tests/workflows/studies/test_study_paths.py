"""The files that a study names, and study files as Windows editors save them."""

from pathlib import Path

import pytest

import epibayes as eb
from epibayes.workflows.studies.files import load_study

DATA = '[data]\npath = "counts.csv"\n'
MODEL = '[model]\nname = "renewal"\ndisease = "covid-19"\n'
IN_MODEL = f'{DATA}{MODEL}policies = "schools.csv"\n'
IN_FILES = f'{DATA}[files.policies]\npath = "schools.csv"\n{MODEL}'


@eb.authoring.factory
def weighted(counts, *, weights=None, more=None, noise=None):
    raise NotImplementedError


@pytest.fixture
def study(tmp_path, monkeypatch, daily):
    """Write a study into a folder with its files. The working folder has other policies."""
    monkeypatch.chdir(tmp_path)
    Path("study").mkdir()
    daily["Up"].to_csv("study/counts.csv")
    Path("study/schools.csv").write_text("policy,date\nschools,2020-03-20\n")
    Path("schools.csv").write_text("policy,date\nschools,2020-03-10\n")

    def write(text, encoding="utf-8"):
        (path := Path("study/mine.toml")).write_text(text, encoding=encoding)
        return path

    return write


@pytest.mark.parametrize(
    ("text", "flags", "date"),
    [
        (IN_FILES, [], "2020-03-20"),
        pytest.param(IN_MODEL, [], "2020-03-20", marks=pytest.mark.slow),
        pytest.param(
            IN_FILES, ["--data=policies=schools.csv"], "2020-03-10", marks=pytest.mark.slow
        ),
    ],
)
def test_the_policies_beside_a_study_reach_its_fit(study, run_cli, text, flags, date):
    code, _, said = run_cli("run", study(text), "--draws=20", "--tune=30", "--chains=2", *flags)
    assert code == 0, said
    assert eb.load("results/mine/posterior.nc").options["policies"] == {"schools": [date]}


def test_a_callers_path_is_relative_to_the_working_folder(study, monkeypatch):
    monkeypatch.setattr(
        "epibayes.workflows.studies.analyses.fit.run", lambda study, *_, **__: study.model_options
    )
    for text in (IN_MODEL, IN_FILES):
        _, options = eb.run_study(study(text), options={"policies": "schools.csv"})
        assert options["policies"] == "schools.csv"


def test_an_older_study_still_finds_a_file_in_the_working_folder(study):
    Path("study/schools.csv").unlink()
    with pytest.warns(eb.EpibayesWarning, match="That of the working folder is read"):
        assert load_study(study(IN_MODEL)).model_options["policies"] == "schools.csv"


def test_any_option_of_a_users_factory_may_be_a_file(study):
    model = '[model]\nname = "weighted"\nweights = {a = ["schools.csv"]}\nnoise = "poisson"\n'
    options = load_study(study(f'{DATA}[files.more]\npath = "counts.csv"\n{model}')).model_options
    schools, counts = (str(Path("study", name)) for name in ("schools.csv", "counts.csv"))
    assert options == {"weights": {"a": [schools]}, "more": counts, "noise": "poisson"}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (IN_FILES.replace("files.policies", "files.policy"), "not used.*Did you mean 'policies'"),
        (IN_FILES.replace("renewal", "sirh"), r"\[files.policies\] is not used by sirh"),
        (f'analysis = "rolling"\n{IN_FILES}'.replace("renewal", "sirh"), "is not used by sirh"),
        (f'analysis = "search"\n{IN_FILES}'.replace("renewal", "seapird"), "not used by seapird"),
        (f'{IN_FILES}policies = "schools.csv"', r"both as \[files.policies\] and in \[model\]"),
        (IN_MODEL.replace("schools", "shops"), "no file study.shops.csv. Paths in a study are"),
    ],
)
def test_a_file_that_would_not_be_used_is_refused(study, no_compiling, text, cause):
    with pytest.raises(eb.EpibayesError, match=cause):
        eb.run_study(study(text))


@pytest.mark.parametrize(
    ("encoding", "cause"),
    [
        *((name, "saved as UTF-16") for name in ("utf-16", "utf-16-le", "utf-16-be")),
        *((name, "saved as UTF-32") for name in ("utf-32", "utf-32-be")),
        ("cp1252", "line 2: the text is in another encoding"),
    ],
)
def test_another_encoding_is_named(study, encoding, cause):
    with pytest.raises(eb.OptionError, match=f"{cause}.*Save As, and the encoding UTF-8"):
        load_study(study(f'\ntitle = "Zürich"\n{IN_MODEL}', encoding))


@pytest.mark.parametrize(("old", "line"), [("counts.csv", 2), ("schools.csv", 6)])
@pytest.mark.parametrize(
    "written", [r"C:\Users\me\a.csv", r"data\new.csv", r"C:\temp\b", r"..\a.csv", "C:\\temp\\"]
)
def test_a_windows_path_in_double_quotes_is_corrected(study, old, line, written):
    with pytest.raises(eb.OptionError, match=f"line {line}: in double quotes") as error:
        load_study(study(IN_MODEL.replace(old, written)))
    forward = written.replace("\\", "/")
    assert f"as \"{forward}\", or in single quotes, as '{written}'" in str(error.value)


def test_escapes_that_are_meant_are_kept(study):
    text = r"""
    about = "One line.\nSee a.csv"  # not "data\new.csv"
    data = { path = 'data\new.csv', column = "New\ncases" }
    model = { name = "weighted", weights = "data\\new.csv", noise = "\t" }
    """
    content = load_study(study(text, "utf-8-sig")).content
    assert content["data"]["path"] == content["model"]["weights"] == r"data\new.csv"
