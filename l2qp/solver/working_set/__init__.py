"""The working-set method: an active-set method for small problems, and for problems that keep coming.

The *working set* is the current guess of the active constraints. One working set, the *base*, has its KKT matrix
factored. The *candidates* are the constraints that have been found violated since then. A Schur complement on the
candidates solves for any working set that differs from the base on those alone, so a change needs no new factors.
"""
