"""Maps from a problem to a smaller or better scaled one, and from its points back."""
