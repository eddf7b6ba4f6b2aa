"""The dual working-set method, for small problems and for recurring ones."""
