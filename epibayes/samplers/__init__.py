"""NUTS, Metropolis-Hastings, the search for modes, and particle methods."""

from epibayes.samplers import proposals as proposals
