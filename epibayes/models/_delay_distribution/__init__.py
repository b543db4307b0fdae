"""A delay distribution estimated from pairs of censored events."""
