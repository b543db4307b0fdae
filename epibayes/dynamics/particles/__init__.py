"""The binomial chain of `Compartments`, simulated and filtered."""
