"""Analyses that a TOML file describes."""
