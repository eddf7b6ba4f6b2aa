"""A problem's Parameters as entries of θ, with the checks of their values, and its Variables as entries of x."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from l2qp.errors import ProblemError
from l2qp.inputs.arrays import FLOAT, as_numbers
from l2qp.jit import Indices, Mask, Table, Vector, lean_kernel, unchecked, unsigned

SLACK, EIGENVALUE_SLACK = 1e-10, 1e-8  # By how much cvxpy lets a value miss its attributes.
LARGEST = float(np.finfo(float).max)
SIGNS = ("nonneg", "pos", "nonpos", "neg", "boolean", "bounds")


class Leaf(NamedTuple):
    """A Parameter. Its entries of θ are its own in C order, or its `nonzeros`, and then any imaginary parts."""

    name: str
    shape: tuple[int, ...]
    first: int
    size: int  # Of its real parts.
    attributes: dict[str, Any]  # Those that are set, as cvxpy names them.
    nonzeros: tuple[np.ndarray, ...] | None = None

    @property
    def is_complex(self) -> bool:
        return not self.attributes.keys().isdisjoint(("complex", "imag", "hermitian"))

    @property
    def is_symmetric(self) -> bool:
        return not (self.nonzeros or self.attributes.keys().isdisjoint(("symmetric", "PSD", "NSD", "hermitian")))

    @property
    def end(self) -> int:
        return self.first + self.size * (1 + self.is_complex)

    def fault(self, what: str, member: int | None = None) -> ProblemError:
        return ProblemError(f"{'' if member is None else f'member {member}: '}the Parameter {self.name} {what}")

    def numbers(self) -> np.ndarray:
        """Each entry's place in θ, counted from 1."""
        places = self.first + 1.0 + np.arange(self.size).reshape(self.size if self.nonzeros else self.shape)
        return places + 1j * (places + self.size) if self.is_complex else places

    def entries(self, value: Any) -> np.ndarray:
        """A vector, or a row for each member."""
        if sp.issparse(value) and self.nonzeros and value.shape == self.shape and not self.is_complex:
            entries = as_numbers(sp.csr_array(value)[self.nonzeros], f"the value of the Parameter {self.name}")
            return self._without_strays(entries, value.count_nonzero())
        if self.is_complex and value is not None:
            value = np.asarray(value.toarray() if sp.issparse(value) else value)
            return np.concatenate([self._real_entries(value.real), self._real_entries(value.imag)], -1)
        return self._real_entries(value)

    def _real_entries(self, value: Any) -> np.ndarray:
        value = as_numbers(value, f"the value of the Parameter {self.name}")
        if self.shape not in (value.shape, value.shape[1:]):
            raise self.fault(f"has shape {self.shape}, or one more axis in front, but its value has {value.shape}")
        batch = value.shape[: value.ndim - len(self.shape)]
        if self.nonzeros:
            return self._without_strays(value[(..., *self.nonzeros)], np.count_nonzero(value.reshape(*batch, -1), -1))
        return value.reshape(*batch, self.size)

    def _without_strays(self, entries: np.ndarray, counts: Any) -> np.ndarray:
        if len(members := np.flatnonzero(np.count_nonzero(entries, -1) != counts)):
            raise self.fault("must be zero outside its pattern", int(members[0]) if entries.ndim > 1 else None)
        return entries

    def check_definite(self, entries: np.ndarray, precision: float) -> None:
        matrices = entries[..., : self.size] + (1j * entries[..., self.size :] if self.is_complex else 0)
        sign, kind = (1, "positive") if "PSD" in self.attributes else (-1, "negative")
        least = (
            np.linalg.eigvalsh(sign * matrices.reshape(-1, *self.shape)).reshape(len(np.atleast_2d(entries)), -1).min(1)
        )
        rounding = precision * np.linalg.norm(entries, axis=-1)
        if len(members := np.flatnonzero(least < -EIGENVALUE_SLACK - rounding)):
            raise self.fault(f"must be {kind} semidefinite", int(members[0]) if entries.ndim > 1 else None)


class Rules(NamedTuple):
    """For each entry of θ: its range, whether it is whole, and the entry that it equals but for a sign."""

    low: Vector
    high: Vector
    is_whole: Mask
    mirror: Indices
    mirror_sign: Vector


def rules_of(leaves: Sequence[Leaf], may_be_infinite: Mask) -> Rules:
    count, limits = len(may_be_infinite), np.where(may_be_infinite, np.inf, LARGEST)
    rules = Rules(-limits, limits, np.zeros(count, bool), np.arange(count, dtype=np.int32), np.ones(count))
    for leaf in leaves:
        given, own = leaf.attributes, slice(leaf.first, leaf.first + leaf.size)
        low, high = given.get("bounds", (-np.inf, np.inf))
        low = np.maximum(low, 0.0) if given.keys() & {"nonneg", "pos", "imag"} else low
        high = np.minimum(high, 0.0) if given.keys() & {"nonpos", "neg", "imag"} else high
        low, high = (0.0, 1.0) if given.get("boolean") is True else (low, high)
        rules.low[own], rules.high[own] = (
            np.maximum(rules.low[own], low - SLACK),
            np.minimum(rules.high[own], high + SLACK),
        )
        rules.is_whole[own] = given.get("boolean") is True or given.get("integer") is True
        if leaf.is_symmetric:
            places = rules.mirror[leaf.first : leaf.end].reshape(-1, *leaf.shape)
            places[:], rules.mirror_sign[own.stop : leaf.end] = places.swapaxes(-1, -2).copy(), -1.0
    return rules


@unchecked
@lean_kernel
def _first_fault(rules: Rules, first: int, entries: Table) -> tuple[int, int]:
    """The member and the entry of θ, or −1. Each row holds the entries from `first` on."""
    for member in range(len(entries)):
        row = entries[member]
        for place in range(len(row)):
            k, value = unsigned(first + place), row[place]
            other = rules.mirror_sign[k] * row[unsigned(rules.mirror[k] - first)]
            is_off = abs(value - other) > 2 * SLACK or (rules.is_whole[k] and abs(value - np.rint(value)) > SLACK)
            if is_off or not rules.low[k] <= value <= rules.high[k]:
                return member, first + place
    return -1, -1


class Parameters:
    """Values for all of them become θ, or a batch."""

    def __init__(self, leaves: list[Leaf], may_be_infinite: Mask) -> None:
        self.leaves, self.rules, self.count = leaves, rules_of(leaves, may_be_infinite), len(may_be_infinite)
        self._definite = [k for k, leaf in enumerate(leaves) if leaf.attributes.keys() & {"PSD", "NSD"}]
        self._plain_shapes = [None if leaf.nonzeros or leaf.is_complex else leaf.shape for leaf in leaves]

    def check_count(self, values: Sequence[Any]) -> None:
        if len(values) != len(self.leaves):
            names = ", ".join(leaf.name for leaf in self.leaves)
            raise ProblemError(f"one value is needed for each Parameter ({names}), but {len(values)} were given")

    def as_batch(self, theta: Vector) -> "Batch":
        return Batch(self.leaves, [theta[leaf.first : leaf.end] for leaf in self.leaves], 1, self.count)

    def take(self, values: Sequence[Any], precision: float = 0.0) -> "Vector | Batch":
        """`precision` is the unit to which they were rounded."""
        self.check_count(values)
        parts = [
            value.ravel()
            if type(value) is np.ndarray and value.shape == shape and value.dtype == FLOAT
            else leaf.entries(value)
            for value, shape, leaf in zip(values, self._plain_shapes, self.leaves, strict=True)
        ]
        taken: Vector | Batch
        if sizes := {leaf.name: len(part) for leaf, part in zip(self.leaves, parts, strict=True) if part.ndim > 1}:
            if len(set(sizes.values())) > 1:
                raise ProblemError(f"the batch axes of the Parameters must have one size, but they have {sizes}")
            taken = Batch(self.leaves, [np.ascontiguousarray(part) for part in parts], max(sizes.values()), self.count)
            for leaf, part in zip(self.leaves, taken.parts, strict=True):
                self._check(leaf.first, part)
        else:
            self._check(0, taken := np.concatenate([*parts, (1.0,)]))
        for k in self._definite:
            self.leaves[k].check_definite(parts[k], precision)
        return taken

    def _check(self, first: int, entries: np.ndarray) -> None:
        member, k = _first_fault(self.rules, first, entries if entries.ndim > 1 else entries[None])
        if k < 0:
            return
        leaf, value = next(leaf for leaf in self.leaves if k < leaf.end), np.atleast_2d(entries)[member, k - first]
        low, high, is_whole = self.rules.low[k], self.rules.high[k], self.rules.is_whole[k]
        if np.isnan(value) or (np.isinf(value) and LARGEST in (value > 0 and high, value < 0 and -low)):
            what = "holds NaN" if np.isnan(value) else "is infinite, which only the side of a linear constraint may be"
        elif low <= value <= high:
            what = f"must be {'whole' if is_whole else 'symmetric'}"
        else:
            kind = next((name for name in SIGNS if name in leaf.attributes), "imag")
            what = f"must be {'within its bounds' if kind == 'bounds' else kind}, but holds {value:.6g}"
        raise leaf.fault(what, member if entries.ndim > 1 else None)


class Batch(NamedTuple):
    """The checked entries of each Parameter: a row for each member, or a vector that they share."""

    leaves: list[Leaf]
    parts: list[np.ndarray]
    size: int
    width: int

    def thetas(self, members: range) -> Table:
        thetas = np.ones((len(members), self.width))
        for leaf, part in zip(self.leaves, self.parts, strict=True):
            thetas[:, leaf.first : leaf.end] = part[members.start : members.stop] if part.ndim > 1 else part
        return thetas


class Picks(NamedTuple):
    """An array whose entries are those of a vector, times factors. A complex one is the sum of two such."""

    places: np.ndarray
    factors: np.ndarray | None = None
    imaginary: "Picks | None" = None

    @staticmethod
    def of(numbers: Any) -> "Picks":
        """From its value where the vector is 1, 2, 3, …"""
        numbers = np.asarray(numbers)
        places, signs = np.maximum(np.abs(numbers.real).astype(int) - 1, 0), np.sign(numbers.real)
        imaginary = Picks.of(numbers.imag) if np.iscomplexobj(numbers) else None
        return Picks(np.asarray(places), None if (signs == 1).all() else signs, imaginary)

    def moved(self, offset: int) -> "Picks":
        return Picks(np.asarray(self.places + offset), self.factors, self.imaginary and self.imaginary.moved(offset))

    def reaches(self, place: int) -> bool:
        return bool(self.places.max(initial=-1) >= place)

    def take(self, v: Any) -> Any:
        """From the last axis."""
        picked = v[..., self.places] if self.factors is None else v[..., self.places] * self.factors
        return picked if self.imaginary is None else picked + 1j * self.imaginary.take(v)
