"""NUTS, Metropolis-Hastings, the search for modes, and particle methods."""
