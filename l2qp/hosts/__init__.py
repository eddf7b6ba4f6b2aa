"""From the problem objects of cvxpy, qpsolvers and OSQP to the canonical problem."""
