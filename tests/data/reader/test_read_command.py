"""``epibayes read`` and the options that commands share."""

import dataclasses
import subprocess
import sys

import click
import pytest
from click.testing import CliRunner

from epibayes.cli.main import main
from epibayes.cli.reading_options import reading_options
from epibayes.data.reader.options import Options


@click.command()
@reading_options
def given(reading):
    return reading


def reading_of(*arguments):
    return CliRunner().invoke(given, arguments, standalone_mode=False).return_value


def test_only_the_options_given_are_passed_on():
    assert reading_of() == {}
    assert reading_of("--monthfirst", "--where", "a=1", "--where", "a=x=y", "--totals") == {
        "dayfirst": False,
        "where": {"a": ["1", "x=y"]},
        "totals": True,
    }


def test_options_mirror_read_counts():
    assert [option.name for option in given.params] == [f.name for f in dataclasses.fields(Options)]


def test_standard_input_without_heavy_imports():
    script = (
        "import sys; from epibayes.cli.main import main; main(['read', '-']);"
        "assert not {'pymc', 'numba', 'matplotlib'} & set(sys.modules)"
    )
    text = "Tag;Fälle\n14.03.2020;1.200\n16.03.2020;-2\n".encode("utf-16")
    done = subprocess.run(
        [sys.executable, "-c", script], input=text, capture_output=True, check=True
    )
    assert done.stdout.split() == [
        b"date,count",
        b"2020-03-14,1200",
        b"2020-03-15,",
        b"2020-03-16,-2",
    ]
    assert b"day first" in done.stderr
    assert done.stderr.count(b"--mend-revisions") == 1


def test_regions_are_printed_as_text(saved, capsys):
    main(["read", str(saved("day,region,n\n1,=cmd,5\n1,\x1b[2J,6\n")), "--by", "region"])
    printed = capsys.readouterr()
    assert printed.out == "date,\\x1b[2J,'=cmd\n1,6,5\n"
    assert "\x1b" not in printed.err


@pytest.mark.parametrize("arguments", [["nowhere.csv"], ["nyc_cases", "--where", "Ohio"]])
def test_bad_input_exits_with_2(arguments, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["read", *arguments])
    assert arguments[-1] in capsys.readouterr().err
