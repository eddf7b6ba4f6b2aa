"""The steps as compiled kernels."""
