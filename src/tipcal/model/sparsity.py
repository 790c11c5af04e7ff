"""Finding the sparsity pattern of a Jacobian, so that finite differences need few function calls.

Columns that have no row in common can be differenced in a single call (Curtis, Powell and Reid
1974). The groups of such columns come from a greedy colouring.

The pattern itself is found in about 3√n calls, for n variables. For a modulus m near √n, all the
variables whose index has the same remainder are perturbed together, and the rows that respond are
noted. By the Chinese remainder theorem, the remainders for m and m + 1 identify an index. A row
with several entries also matches false pairs of remainders, most of which m + 2 rules out.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from tipcal.arrays import Array, irregular_weights
from tipcal.errors import UnreliableJacobian

RELATIVE_STEP = 1e-5
"""The step of a finite difference in double precision, as a fraction of a variable's size. It is
about the cube root of the machine precision, at which a central difference's errors from truncation
and from rounding balance."""
SMALL_FRACTION = 1e-3
"""A quantity is small beside a variable's size if it is this fraction of it. The noise is assumed
to be that small, and a variable that passes through zero keeps this fraction of its typical size. A
larger value would let unrelated sizes, such as the initial state, override a variable's own."""
MAX_SIZE_WITHOUT_SPARSITY = 64
"""Up to this many variables, looking for sparsity would cost as many calls as it saves."""
MAX_ENTRIES = 5 * 10**6
"""The most entries of a Jacobian, which bounds memory and time. A dense one has 2,200 variables."""
TOO_DENSE = f"its Jacobian has more entries than the limit of {MAX_ENTRIES:.0e}"

VectorFunction = Callable[[Array], Array]
"""A function from a vector to a vector of the same length."""


@dataclass(frozen=True)
class SparsityPattern:
    """The entries of a square Jacobian that may be non-zero, and its diagonal, sorted by row."""

    size: int
    """The number of variables."""
    rows: Array
    """The row index of each entry."""
    columns: Array
    """The column index of each entry."""

    @staticmethod
    def detect(function: VectorFunction, x: Array, steps: Array) -> "SparsityPattern":
        """Return the pattern of the Jacobian of `function` near x.

        `steps` has a perturbation for each variable, which must be large enough to show.
        """
        size = len(x)
        if size <= MAX_SIZE_WITHOUT_SPARSITY:
            return SparsityPattern(size, *np.divmod(np.arange(size**2), size))
        # An odd modulus m makes m, m + 1 and m + 2 coprime. m (m + 1) must cover all indices.
        modulus = math.isqrt(size) | 1
        if modulus * (modulus + 1) < size:
            modulus += 2
        weights = irregular_weights(size)
        nearby = x + steps * weights  # At x itself, a derivative may happen to vanish.
        unperturbed = function(nearby)
        responses = [
            _responds_to_remainder(function, nearby, unperturbed, steps * weights[::-1], each)
            for each in (modulus, modulus + 1, modulus + 2)
        ]
        columns_by_row = _columns_from_remainders(*responses)
        entry_counts = [len(columns) for columns in columns_by_row]
        if sum(entry_counts) > MAX_ENTRIES:
            raise UnreliableJacobian(TOO_DENSE)
        rows = np.repeat(np.arange(size), entry_counts)
        return SparsityPattern(size, rows, np.concatenate(columns_by_row))

    @staticmethod
    def diagonal(size: int) -> "SparsityPattern":
        """Return the least pattern."""
        return SparsityPattern(size, np.arange(size), np.arange(size))

    @cached_property
    def flat_indices(self) -> Array:
        """The place of each entry in the matrix, if its rows are laid end to end."""
        return self.rows * self.size + self.columns

    @property
    def is_full(self) -> bool:
        """Whether the pattern has every entry of the matrix."""
        return len(self.rows) == self.size**2

    def union(self, other: "SparsityPattern") -> "SparsityPattern":
        """Return the pattern with the entries of both: this very object, if `other` adds none."""
        flat_indices = np.union1d(self.flat_indices, other.flat_indices)
        if len(flat_indices) == len(self.rows):
            return self
        return SparsityPattern(self.size, *np.divmod(flat_indices, self.size))

    def predicts_difference(
        self, function: VectorFunction, x: Array, steps: Array, entries: Array, precision: float
    ) -> bool:
        """Return whether a Jacobian's `entries` predict a difference in one random direction.

        They do not if a coupling has appeared that the pattern lacks, such as one that was
        multiplied by zero. `precision` is the relative rounding error of the function's arguments.
        """
        if self.is_full:
            return True
        signs = np.random.default_rng(0).choice([-1, 1], self.size)
        offset = steps * irregular_weights(self.size) * signs
        above, centre, below = function(x + offset), function(x), function(x - offset)
        jacobian = self.matrix(entries)
        mismatch = np.abs((above - below) / 2 - jacobian @ offset)
        # The mismatch may come from the entries' own error, from curvature, or from rounding,
        # for which ten roundings of each term are allowed.
        entry_error = precision ** (1 / 3) * (abs(jacobian) @ steps)
        curvature = np.abs(above + below - 2 * centre)
        rounding = 10 * precision * (abs(jacobian) @ np.abs(x) + np.abs(x) + steps)
        return not (mismatch > entry_error + curvature + rounding).any()

    @property
    def indices(self) -> tuple[Array, Array]:
        """The row indices and the column indices of the entries."""
        return self.rows, self.columns

    @cached_property
    def groups(self) -> Array:
        """The number of each column's group. No two columns of a group share a row."""
        # There are at least as many groups as the fullest row has entries. If that is over a
        # quarter of the columns, the colouring is slow and saves little.
        if 4 * np.bincount(self.rows).max() > self.size:
            return np.arange(self.size)
        ones = self.matrix(np.ones(len(self.rows)))
        shares_a_row = (ones.T @ ones).tocsr()
        groups = np.full(self.size, -1)
        neighbours_by_column = np.split(shares_a_row.indices, shares_a_row.indptr[1:-1])
        for column, neighbours in enumerate(neighbours_by_column):
            taken = set(groups[neighbours].tolist())
            groups[column] = next(group for group in range(self.size) if group not in taken)
        return groups

    def perturbed_values(self, function: VectorFunction, x: Array, steps: Array) -> Array:
        """Return, for each entry (i, j), component i of `function` with x[j] moved by steps[j].

        A group of columns whose steps are all zero is left out, and gets NaN.
        """
        values = np.full(len(self.rows), np.nan)
        for group in np.unique(self.groups[steps != 0]):
            entries = self._entries_by_group[group]
            values[entries] = function(x + steps * (self.groups == group))[self.rows[entries]]
        return values

    def forward_differences(
        self, function: VectorFunction, x: Array, at_x: Array, steps: Array
    ) -> Array:
        """Return the entries of the Jacobian of `function`, whose value `at_x` is known."""
        steps = (x + steps) - x  # Floating point represents these exactly.
        return (self.perturbed_values(function, x, steps) - at_x[self.rows]) / steps[self.columns]

    def matrix(self, values: Array) -> sparse.csc_array:
        """Return the sparse matrix that has `values` as its entries."""
        return sparse.csc_array((values, (self.rows, self.columns)), shape=(self.size, self.size))

    @cached_property
    def _entries_by_group(self) -> list[Array]:
        """For each group, the indices of the entries that lie in its columns."""
        group_of_entry = self.groups[self.columns]
        group_ends = np.cumsum(np.bincount(group_of_entry))
        return np.split(np.argsort(group_of_entry, kind="stable"), group_ends[:-1])


def _responds_to_remainder(
    function: VectorFunction, x: Array, unperturbed: Array, steps: Array, modulus: int
) -> Array:
    """Return, as (row, remainder), whether a row depends on a variable with that remainder.

    Each row counts as depending on its own variable, so that the pattern includes the diagonal.
    """
    remainders = np.arange(len(x)) % modulus
    changed = [function(x + steps * (remainders == r)) != unperturbed for r in range(modulus)]
    return np.array(changed).T | (remainders[:, None] == np.arange(modulus))


def _columns_from_remainders(first: Array, second: Array, third: Array) -> list[Array]:
    """Return each row's sorted columns, given `_responds_to_remainder` for the three moduli."""
    size, modulus = first.shape
    candidate_count = first.sum(axis=1) @ second.sum(axis=1)
    if candidate_count > 4 * MAX_ENTRIES:  # The margin is for those that `third` will rule out.
        raise UnreliableJacobian(TOO_DENSE)
    indices = np.arange(size)
    index_by_remainders = np.full((modulus, modulus + 1), -1)
    index_by_remainders[indices % modulus, indices % (modulus + 1)] = indices
    columns_by_row = []
    for row in range(size):
        candidates = index_by_remainders[first[row]][:, second[row]].ravel()
        is_confirmed = (candidates >= 0) & third[row, candidates % (modulus + 2)]
        columns_by_row.append(np.sort(candidates[is_confirmed]))
    return columns_by_row
