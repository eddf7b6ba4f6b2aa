"""Primal-dual steps in a metric that was learned from a family: the layers of a network that runs until it is done."""
