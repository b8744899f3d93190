"""Time stepping with Diffrax solvers, and the run of a policy."""
