"""The steps in PyTorch, on any device."""
