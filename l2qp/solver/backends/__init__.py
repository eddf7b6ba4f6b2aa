"""The same steps in fused Numba kernels and in PyTorch."""
