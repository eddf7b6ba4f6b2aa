"""Derivatives of solutions, which `QPLayer`, `Parametric` and the solver for cvxpylayers share."""
