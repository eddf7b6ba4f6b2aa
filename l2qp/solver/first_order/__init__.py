"""PDQP and the Halpern method: their rules, and the back ends that take the steps."""
