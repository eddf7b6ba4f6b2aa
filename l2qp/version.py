"""What the package calls itself."""

__version__ = "0.4.0"
CVXPY_NAME = "PDQPNET"  # Importing l2qp registers it.
METHODS = ("auto", "pdqp", "halpern", "interior_point")  # The values of that option.
