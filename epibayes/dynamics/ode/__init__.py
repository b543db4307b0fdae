"""The differential equations of `Compartments`, and their solvers."""
