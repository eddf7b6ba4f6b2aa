"""A cvxpy problem with Parameters as a family: compiled once, and then solved without cvxpy."""
