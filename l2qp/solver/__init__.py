"""The iterations, their restarts and the Newton finish. This package knows a start, not a network."""
