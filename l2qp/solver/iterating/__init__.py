"""The loop that runs the iterative methods, on the plain problem or on the folded one."""
