"""Figures and HTML pages, from ArviZ data and frames."""
