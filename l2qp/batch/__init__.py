"""Many problems at once: `solve_batch`, `QPLayer`, and what only they use."""
