"""One file for each part that a model can hold."""
