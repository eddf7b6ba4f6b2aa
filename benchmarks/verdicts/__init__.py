"""Whether the verdicts are right, on many problems and in any units."""
