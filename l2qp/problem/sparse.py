"""Pickles of 0.1.0 to 0.3.0 look for the matrix class here."""

from l2qp.linalg.sparse import Csr as Csr
