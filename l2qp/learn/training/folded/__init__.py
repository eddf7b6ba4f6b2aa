"""Training for families that are solved in their folded form."""
