"""One solve: its limits, its start, its best point, and what it shows while it runs."""
