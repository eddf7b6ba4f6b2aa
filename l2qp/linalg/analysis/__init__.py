"""What is worked out from a pattern before any number is factored: an order, and the fill that it causes."""
