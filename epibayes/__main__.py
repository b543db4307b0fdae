"""Run the command line as ``python -m epibayes``."""

from epibayes.cli.main import main

if __name__ == "__main__":
    main()
