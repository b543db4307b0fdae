"""Figures, pages, verdicts and the base of all results. Nothing here knows a model."""

from epibayes.report.page import Picture, Section, Table
from epibayes.report.result import Result
from epibayes.report.verdict import Finding, Verdict

__all__ = ["Finding", "Picture", "Result", "Section", "Table", "Verdict"]
