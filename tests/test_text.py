"""Text from a file stays text."""

import csv
import io
import operator

import pandas as pd
import pytest
from matplotlib.figure import Figure

import epibayes as eb
from epibayes.text import csv_text, file_names, plot_text, terminal_text


def test_dollar_signs_are_not_mathematics():
    figure = Figure(figsize=(1, 1))
    title = figure.suptitle(plot_text(r"$\nosuch{$ and \$x$"))
    figure.draw_without_rendering()
    assert title.get_text() == r"\$\nosuch{\$ and \\$x\$"


def test_escape_sequences_are_spelt_out():
    assert terminal_text("a\x1b[2J\r\x9b\u202eé\n") == "a\\x1b[2J\\r\\x9b\\u202eé\n"


def test_formulas_stay_text_and_numbers_stay_numbers():
    frame = pd.DataFrame(
        {
            "=a": [-1.5, 2],
            "b": ["@x", "one\r=two"],
            "c": pd.Categorical(["+1", "\tz"]),
            "d": [-3, "-"],
        },
        index=pd.Index(["-r", "s"], name="@i"),
    )
    assert list(csv.reader(io.StringIO(csv_text(frame, index=True), newline=""))) == [
        ["'@i", "'=a", "b", "c", "d"],
        ["'-r", "-1.5", "'@x", "'+1", "-3"],
        ["s", "2.0", "one\r=two", "'\tz", "'-"],
    ]
    assert csv_text(frame[["=a"]]) == "'=a\n-1.5\n2.0\n"


def test_file_names_are_safe_and_distinct():
    names = ["../../etc", "a/b", "a\\b", "A:B", "CON", "", "..", "São Paulo", "é" * 300, "-rf"]
    assert list(file_names(names).values()) == [
        *("etc", "a_b", "a_b-2", "A_B-3", "CON_", "unnamed", "unnamed-2", "São_Paulo"),
        *("é" * 50, "rf"),
    ]


@pytest.mark.parametrize("call", ["load", "run_study", "read_counts", "models.renewal"])
def test_an_address_in_place_of_a_path_keeps_its_secrets(call):
    with pytest.raises(eb.EpibayesError) as error:
        operator.attrgetter(call)(eb)("ftp://me:SECRET@127.0.0.1/x.csv?token=SECRET")
    assert "127.0.0.1/x.csv" in str(error.value)
    assert "SECRET" not in str(error.value)
