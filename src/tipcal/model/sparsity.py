"""Finding which variables each tendency depends on, so that many can be differenced at once."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from tipcal.arrays import Array, irregular_weights
from tipcal.errors import UnreliableJacobian

SMALL = 64
"""Up to this many variables, looking for sparsity would cost as many calls as it saves."""
MAX_ENTRIES = 5 * 10**6  # of a Jacobian: 2,200 variables if all depend on all

Vectorial = Callable[[Array], Array]


@dataclass(frozen=True)
class Pattern:
    """The entries of a Jacobian that may be non-zero, and its diagonal, sorted by row."""

    size: int
    rows: Array
    columns: Array

    @staticmethod
    def of(function: Vectorial, x: Array, steps: Array) -> "Pattern":
        """With about 3√n calls. `steps` must be large enough to show in the result.

        All variables whose index leaves one remainder are moved at once. The remainders to which
        a row responds, for two coprime divisors, fix the indices; a third weeds out false ones.
        """
        size = len(x)
        if size <= SMALL:
            return Pattern(size, *np.divmod(np.arange(size**2), size))
        index, first = np.arange(size), math.isqrt(size) | 1
        first += 2 * (first * (first + 1) < size)
        x = x + steps * irregular_weights(
            size
        )  # At the point itself, a derivative may happen to vanish.
        base, moves, responses = function(x), steps * irregular_weights(size)[::-1], []
        for divisor in (first, first + 1, first + 2):
            hits = [function(x + moves * (index % divisor == r)) != base for r in range(divisor)]
            responses.append(np.array(hits).T | (index[:, None] % divisor == np.arange(divisor)))
        one, two, three = responses
        if one.sum(axis=1) @ two.sum(axis=1) > 4 * MAX_ENTRIES:
            raise UnreliableJacobian(_TOO_DENSE)
        by_remainders = np.full((first, first + 1), -1)
        by_remainders[index % first, index % (first + 1)] = index
        found = []
        for i in range(size):
            columns = by_remainders[one[i]][:, two[i]].ravel()
            found.append(np.sort(columns[(columns >= 0) & three[i, columns % (first + 2)]]))
        if sum(map(len, found)) > MAX_ENTRIES:
            raise UnreliableJacobian(_TOO_DENSE)
        return Pattern(size, np.repeat(index, list(map(len, found))), np.concatenate(found))

    @property
    def is_full(self) -> bool:
        return len(self.rows) == self.size**2

    def union(self, other: "Pattern") -> "Pattern":
        places = np.union1d(*(each.rows * self.size + each.columns for each in (self, other)))
        if len(places) == len(self.rows):
            return self
        return Pattern(self.size, *np.divmod(places, self.size))

    def explains(
        self, function: Vectorial, x: Array, steps: Array, entries: Array, precision: float
    ) -> bool:
        """Return whether a Jacobian's `entries` predict a difference in one random direction.

        They do not if a coupling has appeared that the pattern lacks, such as one that was
        multiplied by zero. `precision` is the relative rounding error of the function's arguments.
        """
        if self.is_full:
            return True
        move = (
            steps
            * irregular_weights(self.size)
            * np.random.default_rng(0).choice([-1, 1], self.size)
        )
        above, here, below = function(x + move), function(x), function(x - move)
        jacobian = self.matrix(entries)
        curvature = np.abs(above + below - 2 * here)
        rounding = 10 * precision * (abs(jacobian) @ np.abs(x) + np.abs(x) + steps)
        allowed = precision ** (1 / 3) * (abs(jacobian) @ steps) + curvature + rounding
        return not (np.abs((above - below) / 2 - jacobian @ move) > allowed).any()

    @property
    def places(self) -> tuple[Array, Array]:
        return self.rows, self.columns

    @cached_property
    def groups(self) -> Array:
        """For each column, a group in which no other has an entry in the same row."""
        if 4 * np.bincount(self.rows).max() > self.size:
            return np.arange(self.size)
        entries = self.matrix(np.ones(len(self.rows)))
        clashes, groups = (entries.T @ entries).tocsr(), np.full(self.size, -1)
        for j, others in enumerate(np.split(clashes.indices, clashes.indptr[1:-1])):
            taken = set(groups[others].tolist())
            groups[j] = next(group for group in range(self.size) if group not in taken)
        return groups

    def responses(self, function: Vectorial, x: Array, steps: Array) -> Array:
        """For each entry, its row of `function` when its column is moved by `steps`."""
        values = np.empty(len(self.rows))
        for group, entries in enumerate(self._entries_by_group):
            values[entries] = function(x + steps * (self.groups == group))[self.rows[entries]]
        return values

    def matrix(self, values: Array) -> sparse.csc_array:
        return sparse.csc_array((values, (self.rows, self.columns)), shape=(self.size,) * 2)

    @cached_property
    def _entries_by_group(self) -> list[Array]:
        owners = self.groups[self.columns]
        return np.split(np.argsort(owners, kind="stable"), np.cumsum(np.bincount(owners))[:-1])


_TOO_DENSE = f"its Jacobian has more entries than the limit of {MAX_ENTRIES:.0e}"
