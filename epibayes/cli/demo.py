"""``epibayes demo``: the main job, end to end, on built-in data."""

import click

from epibayes.cli.common import Keywords, out_option, say, show
from epibayes.cli.model_options import fit_options


@click.command("demo")
@fit_options
@out_option("epibayes-demo")
def command(settings: Keywords, out: str) -> None:
    """Fit New York's first 15 days of COVID-19 admissions, and write a report.

    It fits the SIRH model with three samplers, compares them, and forecasts the peak.
    """
    say("Fitting SIRH to New York's admissions, 29 February to 14 March 2020, with three samplers.")
    say("The first run also compiles the model.")

    import epibayes as eb
    from epibayes.files import check_folder

    folder, admissions = check_folder(out), eb.example("nyc_admissions")
    comparison = eb.compare_samplers(eb.models.sirh(admissions[:15]), **{"seed": 1, **settings})
    report = comparison.save(folder, forecast=30, later=admissions)
    say(f"\n{comparison}\n\n{comparison.fits['nuts']}\n\nOpen the report in a browser:")
    show(report.absolute())
