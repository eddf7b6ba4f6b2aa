"""Folds the variables and rows that a modelling language adds back into costs. docs/method.md has the rules."""
