"""The canonical problem: its data, checks, projections, residuals, presolve and scaling."""
