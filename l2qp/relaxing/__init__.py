"""Solves that let rows be violated: at a price, or as little as can be."""
