"""l2qp as a solver for cvxpylayers: `CvxpyLayer(problem, parameters, variables, solver=l2qp_cvxpylayers.Solver())`."""

from l2qp_cvxpylayers.solver import Solver

__all__ = ["Solver"]
