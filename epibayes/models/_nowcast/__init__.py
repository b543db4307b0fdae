"""The nowcast, with its smooth trend."""
