"""Benchmarks. Each module is run with `python -m benchmarks.NAME`, and rewrites its tables in docs/benchmarks/."""
