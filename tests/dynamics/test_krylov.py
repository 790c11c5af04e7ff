"""Krylov spaces and the search for the least stable mode, on matrices with known spectra."""

import itertools

import numpy as np
import pytest
import toys
from scipy import sparse

import tipcal
from tipcal.api.studies import make_study
from tipcal.dynamics.linear import krylov
from tipcal.dynamics.linear.differences import Stencil
from tipcal.dynamics.linear.fluctuations import fluctuations
from tipcal.dynamics.linear.linearisation import ALWAYS_EXHAUSTIVE_SIZE, Linearisation
from tipcal.dynamics.linear.scaled_jacobian import MAX_DENSE_SIZE, ScaledJacobian
from tipcal.dynamics.linear.sparse_modes import search_eigenvalues
from tipcal.model.equilibrium import Equilibrium
from tipcal.model.schemes import SCHEMES
from tipcal.model.sparsity import MAX_SIZE_WITHOUT_SPARSITY, SparsityPattern
from tipcal.simulation.factory import simulator_for


def diffusion(cells, loss):
    """Return diffusion round a ring. Its eigenvalues are −loss − 0.8 sin²(π k / cells)."""
    shift = sparse.csr_array(np.roll(np.eye(cells), 1, axis=0))
    return 0.2 * (shift + shift.T) - (0.4 + loss) * sparse.eye_array(cells)


def diffusion_and_waves(size, loss, first_wave, seed=0):
    """Return diffusion beside 20 waves. One has the eigenvalue `first_wave`, and the rest decay."""
    frequencies = np.random.default_rng(seed).uniform(0.05, 0.3, 19)
    eigenvalues = [first_wave, *(-0.01 + 1j * frequencies)]
    waves = [np.array([[z.real, -z.imag], [z.imag, z.real]]) for z in eigenvalues]
    return sparse.block_diag([diffusion(size - 40, loss), *waves], "csr")


def jacobian_of(matrix, conserved=0, is_map=False):
    entries = sparse.coo_array(matrix)
    size = matrix.shape[0]
    stencil = Stencil(SparsityPattern(size, entries.row, entries.col), np.ones(size), False)
    return ScaledJacobian(stencil, entries.data, conserved, None if is_map else SCHEMES["rk4"])


def linearisation_of(matrix):
    """Return the linearisation, by finite differences, of the model dx/dt = matrix (x − 1)."""
    state = np.ones(matrix.shape[0])
    rhs = toys.uncompilable(lambda x, p: p.a * (matrix @ (x - 1)))
    model = tipcal.Model(rhs=rhs, dt=1, state=state, parameters={"a": 1.0}, noise=1e-4)
    simulator = simulator_for(make_study(model, ["a"], observables=["x0"]).setup)
    return Linearisation.with_selected_steps(simulator, Equilibrium(np.ones(1), state, state))


def test_arnoldi_finds_an_outlying_eigenvalue_in_a_few_steps():
    eigenvalues = np.append(np.random.default_rng(0).uniform(-1, 1, 500), -5)
    ritz_values, _ = krylov.arnoldi(lambda x: eigenvalues * x, np.ones(501), 12)
    assert len(ritz_values) == 12 and ritz_values.real.min() == pytest.approx(-5, rel=1e-10)


def test_arnoldi_stops_at_an_invariant_subspace_with_exact_eigenvalues():
    eigenvalues = np.repeat([-3.0, 1.0, 2.0], 10)
    ritz_values, _ = krylov.arnoldi(lambda x: eigenvalues * x, np.ones(30), 20)
    assert np.sort(ritz_values) == pytest.approx([-3, 1, 2])


@pytest.mark.parametrize("transposed", [False, True])
def test_rational_krylov_bases_are_orthonormal_nested_and_hold_the_slowest_mode(transposed):
    matrix = diffusion_and_waves(400, loss=1e-5, first_wave=-0.01 + 0.2j)
    start = np.random.default_rng(1).standard_normal((400, 2))
    all_bases = krylov.rational_krylov_bases(jacobian_of(matrix), start, transposed)
    bases = list(itertools.islice(all_bases, 6))
    for smaller, larger in itertools.pairwise(bases):
        np.testing.assert_array_equal(larger[:, : smaller.shape[1]], smaller)
    basis = bases[-1]
    np.testing.assert_allclose(basis.T @ basis, np.eye(basis.shape[1]), atol=1e-12)
    np.testing.assert_allclose(basis @ (basis.T @ start), start, atol=1e-12)
    ritz_values = np.linalg.eigvals(basis.T @ (matrix @ basis))
    assert ritz_values.real.max() == pytest.approx(-1e-5, rel=1e-6)


def test_the_bases_leave_out_a_conserved_total_and_end_when_they_span_the_rest():
    jacobian = jacobian_of(diffusion(12, loss=0), conserved=1)
    *_, basis = krylov.rational_krylov_bases(jacobian, np.eye(12, 1), transposed=False)
    np.testing.assert_allclose(basis.sum(axis=0), 0, atol=1e-12)
    exact = -0.8 * np.sin(np.pi * np.arange(6, 0, -1) / 12) ** 2
    assert np.linalg.eigvalsh(basis.T @ jacobian.matrix @ basis) == pytest.approx(exact)


def test_the_cayley_filter_brings_out_the_one_growing_wave():
    jacobian = jacobian_of(diffusion_and_waves(400, loss=0.01, first_wave=1e-4 + 0.2j))
    start = np.random.default_rng(1).standard_normal(400)
    solvers = krylov.solvers_at_poles(jacobian, start, transposed=False)
    filtered = krylov.cayley_filtered(jacobian, solvers, start, sweeps=200)
    assert np.linalg.norm(filtered[360:362]) == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("is_map", [False, True])
@pytest.mark.parametrize(
    ("wave", "least_stable"),
    [(1e-4 + 0.2j, 1e-4 + 0.2j), (-5e-4 + 0.1j, -5e-4 + 0.1j), (-2e-3 + 0.2j, -1e-3)],
    ids=["a growing wave", "a wave slower than diffusion", "diffusion"],
)
def test_the_search_finds_the_least_stable_eigenvalue(wave, least_stable, is_map):
    if is_map:
        wave, least_stable = np.expm1(wave), np.expm1(least_stable)
    loss = -np.expm1(-1e-3) if is_map else 1e-3
    matrix = diffusion_and_waves(400, loss, wave)
    if is_map:  # The other waves are slowed, so that they stay inside the unit circle.
        matrix = sparse.diags_array(np.where(np.arange(400) < 362, 1, 0.1)) @ matrix
        matrix = matrix - sparse.diags_array(np.where(np.arange(400) < 362, 0, 0.01))
    eigenvalue = search_eigenvalues(jacobian_of(matrix, is_map=is_map))[0]
    assert eigenvalue == pytest.approx(least_stable, abs=2e-6)


@pytest.mark.parametrize("excess", [0, 1])
@pytest.mark.parametrize(
    "switch", [MAX_SIZE_WITHOUT_SPARSITY, MAX_DENSE_SIZE, ALWAYS_EXHAUSTIVE_SIZE]
)
def test_the_least_stable_mode_is_the_same_on_both_sides_of_a_size_switch(switch, excess):
    size = switch + excess
    linearisation = linearisation_of(diffusion_and_waves(size, 1e-3, first_wave=-5e-4 + 0.2j))
    assert linearisation.is_dense == (size <= MAX_DENSE_SIZE)
    assert linearisation.exhaustive == (size <= ALWAYS_EXHAUSTIVE_SIZE)
    assert linearisation.conserved == 0
    assert linearisation.decay_rate == pytest.approx(5e-4, rel=1e-3)
    assert linearisation.least_stable_angle == pytest.approx(0.2, rel=1e-5)


@pytest.mark.parametrize("size", [MAX_DENSE_SIZE, MAX_DENSE_SIZE + 1])
def test_a_conserved_total_and_a_frozen_variable_are_no_modes(size):
    matrix = sparse.block_diag([diffusion(size - 1, loss=0), [[0.0]]], "lil")
    matrix[[0, 1], size - 1] = [[0.1], [-0.1]]  # The frozen variable drives a flux between cells.
    linearisation = linearisation_of(matrix.tocsr())
    assert linearisation.conserved == 1 and linearisation.is_frozen.sum() == 1
    exact = 0.8 * np.sin(np.pi / (size - 1)) ** 2
    assert [linearisation.decay_rate, linearisation.modes.decay_rates[0]] == pytest.approx(
        [exact] * 2
    )
    assert linearisation.modes.decay_rates.max() < 0.8 + 1e-9


@pytest.mark.parametrize("size", [MAX_DENSE_SIZE, MAX_DENSE_SIZE + 1])
def test_the_variance_of_a_cell_is_the_mean_of_those_of_the_fourier_modes(size):
    jacobian = jacobian_of(diffusion(size, loss=1e-3), is_map=True)
    statistics = fluctuations(jacobian, np.ones(size), np.eye(1, size), 1, np.zeros(1))
    multipliers = 1 - 1e-3 - 0.8 * np.sin(np.pi * np.arange(size) / size) ** 2
    variances = 1 / (1 - multipliers**2)
    assert statistics.stds[0] ** 2 == pytest.approx(variances.mean(), rel=1e-7)
    assert statistics.eigenvalue == pytest.approx(np.average(multipliers, weights=variances))
