"""Finding a Jacobian's sparsity pattern from calls of the function."""

import numpy as np
import pytest
from scipy import sparse

from tipcal.errors import UnreliableJacobian
from tipcal.model.sparsity import SparsityPattern


@pytest.mark.parametrize("size", [65, 90, 91, 110, 1000, 3000])
def test_any_sparse_jacobian_is_found_in_few_calls(size):
    matrix = sparse.random_array((size, size), density=3 / size, rng=size).tocsr()
    x = np.ones(size)
    steps = np.full(size, 1e-3)
    calls = []

    def function(x):
        calls.append(1)
        return matrix @ x

    pattern = SparsityPattern.detect(function, x, steps)
    differences = pattern.matrix(
        pattern.perturbed_values(function, x, steps) - function(x)[pattern.rows]
    )
    assert abs(differences / 1e-3 - matrix).max() < 1e-10
    assert len(calls) < 3 * size**0.5 + 70


def test_a_large_dense_jacobian_is_refused():
    with pytest.raises(UnreliableJacobian, match="more entries than the limit"):
        SparsityPattern.detect(lambda x: x + x.sum(), np.ones(5000), np.full(5000, 1e-3))
