"""What l2qp asks of the machine and the interpreter: cores, devices, files and imports."""
