"""l2qp as a cvxpy solver: `problem.solve(solver=PDQPNET)`."""

from l2qp_cvxpy.interface import PdqpNetSolver

__all__ = ["PDQPNET"]

PDQPNET = PdqpNetSolver()
