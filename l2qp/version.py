"""What the package calls itself."""

__version__ = "0.6.0"
CVXPY_CONES = "l2qp_cones"  # In cvxpy's data: G, h and the sizes of the cones that hold h − Gx.
CVXPY_NAME = "PDQPNET"  # Importing l2qp registers it.
METHODS = ("auto", "pdqp", "halpern", "interior_point")  # The values of that option.
