"""What a verdict means: the residuals, the stopping test, and the checks of certificates."""
