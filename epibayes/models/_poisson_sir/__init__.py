"""The factory `poisson_sir`."""
