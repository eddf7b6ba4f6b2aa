"""Orderings, factorisations, and dense and Krylov kernels. They know matrices, not QPs or runs."""
