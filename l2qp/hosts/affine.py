"""Vectors and sparse matrices whose entries are affine in a vector θ of parameters. The last entry of θ is 1."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from l2qp.jit import Indices, Mask, Vector, helper, unsigned
from l2qp.linalg.sparse import Csr, from_scipy, row_dot


class Varying(NamedTuple):
    """The entries that depend on θ. The one at places[k] is row k of the matrix times θ."""

    places: Indices
    matrix: Csr


@helper
def fill_varying(varying: Varying, theta: Vector, out: Vector) -> bool:
    """Returns whether they are all finite."""
    is_finite = True
    for k in range(len(varying.places)):
        value = row_dot(varying.matrix, k, theta)
        out[unsigned(varying.places[k])], is_finite = value, is_finite & (abs(value) < np.inf)
    return is_finite


def varies(entries: sp.csr_array) -> Mask:
    """Of a map with a row for each entry."""
    return np.diff(entries.indptr) > (constant_part(entries) != 0)


def constant_part(entries: sp.csr_array) -> Vector:
    return entries @ np.eye(1, entries.shape[1], entries.shape[1] - 1)[0]


def varying_part(entries: sp.csr_array) -> Varying:
    places = np.flatnonzero(varies(entries))
    return Varying(places.astype(np.int32), from_scipy(entries[places]))


class AffineMatrix(NamedTuple):
    """All entries that some θ makes nonzero, sorted by row and column. `entries` times θ gives their values."""

    rows: np.ndarray
    columns: np.ndarray
    entries: sp.csr_array
    shape: tuple[int, int]

    @staticmethod
    def of(rows: np.ndarray, columns: np.ndarray, terms: sp.csr_array, shape: tuple[int, int]) -> "AffineMatrix":
        """From terms in any order, which add up where they share a place."""
        keys, places = np.unique(rows.astype(np.int64) * shape[1] + columns, return_inverse=True)
        count = len(places)
        entries = sp.csr_array((np.ones(count), (places, np.arange(count))), (len(keys), count)) @ terms
        entries.eliminate_zeros()
        entries.sort_indices()
        return AffineMatrix(*np.divmod(keys, shape[1]), entries, shape).only(np.diff(entries.indptr) > 0)

    def only(self, kept: Mask) -> "AffineMatrix":
        if kept.all():
            return self
        return AffineMatrix(self.rows[kept], self.columns[kept], self.entries[np.flatnonzero(kept)], self.shape)

    def in_rows(self, kept: Mask) -> "AffineMatrix":
        part = self.only(kept[self.rows])
        return part._replace(rows=(kept.cumsum() - 1)[part.rows], shape=(int(kept.sum()), self.shape[1]))

    def with_values(self, values: Vector) -> Csr:
        indptr = np.searchsorted(self.rows, np.arange(self.shape[0] + 1))
        return Csr(indptr.astype(np.int32), self.columns.astype(np.int32), values, self.shape[1])

    def at(self, theta: Vector) -> Csr:
        """Without the entries that are zero there."""
        return from_scipy(self.with_values(self.entries @ theta).scipy())
