"""``epibayes run``: a study file."""

from typing import Any

import click

from epibayes.cli.common import executor_options, out_option, say, show
from epibayes.cli.model_options import sampling_options
from epibayes.cli.reading_options import reading_options


@click.command("run")
@click.argument("study", required=False)
@click.option(
    "--data",
    multiple=True,
    metavar="PATH",
    help="A file in place of the study's data, NAME=PATH for another of its files, or a folder "
    "that holds its downloads.",
)
@click.option("--quick", "variant", flag_value="quick", help="Apply the study's [quick] table.")
@click.option("--full", "variant", flag_value="full", help="Apply the study's [full] table.")
@click.option(
    "--show", "show_file", is_flag=True, help="Print the study's file, to copy and change."
)
@out_option(None)
@sampling_options
@reading_options
@executor_options
def command(study: str | None, show_file: bool, variant: str | None, **options: Any) -> None:
    """Run STUDY, a TOML file or a built-in study's name; without it, list those.

    The results go to results/STUDY unless --out says otherwise.
    """
    from epibayes.workflows.studies.files import builtin_studies, load_study

    if study is None:
        for name in builtin_studies():
            show(f"{name:24} {load_study(name).title}")
    elif show_file:
        show(load_study(study).path.read_text(encoding="utf-8-sig").rstrip())
    else:
        from epibayes.workflows.studies.running import run_study

        report, result = run_study(study, variant=variant or None, **options)
        say(result)
        show(report)
