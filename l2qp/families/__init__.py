"""Seeded, lazy families of problems to train and test on.

A family is a sequence that builds each member when it is asked for. The same seed and index give the same problem
whatever the count, so `family[:100]` and `family[100:]` are a training set and unseen members of the same family.
"""

from l2qp.families.applications import lasso, mpc, portfolio, svm
from l2qp.families.family import Family
from l2qp.families.grids import dispatch
from l2qp.families.synthetic import perturbed, syn

__all__ = ["Family", "dispatch", "lasso", "mpc", "perturbed", "portfolio", "svm", "syn"]
