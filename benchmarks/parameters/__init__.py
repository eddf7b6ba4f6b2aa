"""cvxpy problems with Parameters, in loops and as layers."""
