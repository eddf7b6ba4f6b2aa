"""What the benchmarks share: other solvers, the check of an answer, and the tables."""
