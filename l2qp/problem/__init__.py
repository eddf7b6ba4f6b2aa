"""The canonical problem, and the projections onto its bounds."""
