"""Models with their own Jacobian or a mass matrix."""

import warnings

import grid_models
import numpy as np
import pytest
import scipy.linalg
import toys
from scipy import sparse

import tipcal
from tipcal.dynamics.linear.linearisation import Linearisation


def found(model, limit=2, **settings):
    return tipcal.find_threshold(model, "H", limit, progress=False, **settings)


@pytest.mark.parametrize("has_jacobian", [True, False])
@pytest.mark.parametrize("kind", ["fold", "hopf", "branch"])
def test_an_incompressible_flow_tips_where_its_normal_form_does(kind, has_jacobian):
    result = found(grid_models.incompressible(3, 3, kind, has_jacobian=has_jacobian))
    exact = grid_models.FOLD if kind == "fold" else 1
    assert (result.kind, result.threshold) == (kind, pytest.approx(exact, 1e-5))
    assert result.confirmed and set(result.mode) <= {"a", "b"}
    back = {"fold": -exact, "branch": 1, "hopf": None}[kind]
    assert result.return_threshold == (back and pytest.approx(back, 1e-4))


@pytest.mark.parametrize("kind", ["fold", "hopf"])
@pytest.mark.slow
def test_the_sparse_route_gives_the_same_answer(kind):
    result = found(grid_models.incompressible(16, 14, kind), way_back=False)
    exact = grid_models.FOLD if kind == "fold" else 1
    assert (result.kind, result.threshold) == (kind, pytest.approx(exact, 1e-5))
    assert result.confirmed and not result.warnings


def linear_system(seed, size, conserves):
    """A stable M x' = A (x - 1) with a full M of lower rank, and its finite eigenvalues."""
    random = np.random.default_rng(seed)
    rank = size - 1 - seed % 3
    rates = -(10 ** random.uniform(-2, 2, rank)) * (np.arange(rank) >= conserves)
    left, right = np.eye(size) + 0.5 * random.normal(size=(2, size, size)) / size**0.5
    matrix = left @ np.diag(np.append(rates, np.ones(size - rank))) @ right
    mass = left @ np.diag(np.arange(size) < rank) @ right
    model = tipcal.Model(
        rhs=lambda x, p: matrix @ (x - 1),
        jacobian=lambda x, p: matrix,
        mass=mass,
        dt=0.5,
        state=np.ones(size),
        parameters={"H": 0.0},
    )
    return model, np.sort(rates[conserves:])[::-1], matrix, mass


@pytest.mark.parametrize("conserves", [0, 2])
@pytest.mark.parametrize("seed", range(4))
def test_the_modes_are_the_finite_ones_of_the_pencil(seed, conserves):
    model, rates, matrix, mass = linear_system(seed, 9, conserves)
    _, simulator, rest = toys.at_rest(model, parameters=[])
    linearisation = Linearisation.with_selected_steps(simulator, rest)
    assert linearisation.conserved == conserves
    np.testing.assert_allclose(linearisation.eigenvalues / 0.5, rates, rtol=1e-6)
    mode = linearisation.stencil.scale * linearisation.modes.right[:, 0]
    np.testing.assert_allclose(matrix @ mode, rates[0] * mass @ mode, atol=1e-8)


@pytest.mark.slow
def test_a_study_tunes_an_incompressible_flow_to_its_exact_range():
    """The speed goes as reach / drag and is held, and the fold is at FOLD times the reach."""
    summary = toys.calibrate(
        grid_models.incompressible(3, 2, "fold"),
        {"reach": {"min": 0.2, "max": 5}, "drag": {"min": 1, "max": 3}},
        method="auto",
        observables=["speed"],
        hold={"speed": 1e-5},
        threshold={"parameter": "H", "limit": 2, "way_back": False},
        goal="range",
    )[1]
    assert summary["threshold_range"] == pytest.approx(
        grid_models.FOLD * np.array([0.5, 1.5]), 2e-3
    )
    assert summary["latest"]["threshold_confirmed"] and "std" not in summary["after"]


def test_fluctuations_with_an_algebraic_equation_are_those_without_it():
    """2 x' = y - x, 3 z' = x - z and 0 = z - 4 y, observed through the algebraic y."""
    matrix = np.array([[-1.0, 0, 1], [1, -1, 0], [0, 1, -4]])
    model = tipcal.Model(
        rhs=lambda x, p: matrix @ (x - 1),
        jacobian=lambda x, p: sparse.csr_matrix(matrix),
        mass=[2, 3, 0],
        dt=0.01,
        state={"x": 0, "z": 0, "y": 0},
        parameters={"H": 0.0},
        noise=1e-3,
    )
    reduced = np.array([[-1 / 2, 1 / 8], [1 / 3, -1 / 3]])
    covariance = scipy.linalg.solve_continuous_lyapunov(reduced, -1e-6 * np.eye(2))
    summary = toys.calibrate(model, [], observables=["y"])[1]
    assert summary["status"] == "measured"
    assert summary["before"]["std"]["y"] == pytest.approx(covariance[1, 1] ** 0.5 / 4, 5e-3)
    timescale = -covariance[1, 1] / (reduced @ covariance)[1, 1]
    assert summary["before"]["timescale"] == pytest.approx(timescale, 5e-3)


def chain(size, fault=None, precision=float):
    """Reaction and diffusion on a fine grid, whose Jacobian may get an error in one entry."""
    laplacian = -0.1 * size**2 * (grid_models.gradient(size, 1).T @ grid_models.gradient(size, 1))

    def jacobian(u, p):
        matrix = sparse.lil_array(laplacian + sparse.diags_array(1 - 3 * u**2))
        if fault:
            matrix[fault[:2]] += fault[2](p)
        return matrix

    return tipcal.Model(
        rhs=lambda u, p: (u - u**3 - p.H + laplacian @ u).astype(precision),
        jacobian=jacobian,
        scheme="implicit",
        dt=0.3,
        state={"u": np.full(size, 1.2)},
        parameters={"H": 0.0},
        observe=lambda u, p: (u.mean(),),
        observables=["mean"],
    )


@pytest.mark.parametrize(
    ("size", "row", "column", "error"),
    [
        (3, 0, 2, lambda p: 0.05),
        (3, 1, 1, lambda p: 30),
        (3, 2, 1, lambda p: p.H),  # It is right at the start.
        (200, 77, 77, lambda p: -0.2),  # That is a share of 2.5e-5 of the entry.
    ],
)
def test_a_wrong_entry_is_named(size, row, column, error):
    with pytest.raises(
        tipcal.ConfigError, match=rf"\[{row}, {column}\].* u\[{row}\] by u\[{column}"
    ):
        found(chain(size, (row, column, error)))


def test_a_jacobian_in_single_precision_passes():
    result = found(chain(3, precision=np.float32), way_back=False, confirm=False)
    assert result.threshold == pytest.approx(grid_models.FOLD, 1e-2)


def test_a_map_may_have_its_own_jacobian():
    model = tipcal.Model(
        toys.uncompilable(lambda x, p: p.H * x * (1 - x)),
        jacobian=lambda x, p: p.H * (1 - 2 * x),
        dt=1,
        state=[0.4],
        parameters={"H": 2.2},
    )
    result = found(model, 3.4)
    assert (result.kind, result.threshold, result.confirmed) == ("flip", pytest.approx(3), True)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"state": np.ones(100_001)}, "limit with a jacobian is 100,000"),
        ({"mass": np.eye(3)}, r"shape \(3, 3\)"),
        ({"mass": [0, 0]}, "not all zero"),
        ({"mass": [1, 0], "scheme": "rk4"}, "implicit"),
        (
            {"mass": [1, 0], "rhs": lambda x, p: [-x[0], x[0]], "jacobian": None},
            "no unique solution",
        ),
        ({"jacobian": np.eye(2)}, "must be a function"),
        ({"jacobian": lambda x, p: np.ones(2)}, r"shape \(1, 2\)"),
        ({"period": 1}, "period"),
    ],
)
def test_a_faulty_definition_is_refused(arguments, message):
    given = {
        "rhs": toys.uncompilable(lambda x, p: -x),
        "jacobian": lambda x, p: -np.eye(2),
        "state": [1, 1],
    }
    with pytest.raises(tipcal.ConfigError, match=message), warnings.catch_warnings(action="error"):
        found(tipcal.Model(dt=0.1, parameters={"H": 0}, **given | arguments))


def test_a_step_that_fails_does_not_spoil_the_next():
    model = chain(201)
    p, state = model.pack(np.zeros(1)), np.full(201, 1.1)
    expected = model.step(state, p)
    with np.errstate(all="ignore"):
        assert np.isnan(model.step(1e100 * state, p)).all()
    np.testing.assert_allclose(model.step(state, p), expected, rtol=1e-9)


@pytest.mark.parametrize(("centre", "size"), [(0, 1e-10), (288, 0.01), (1e5, 1)])
def test_a_variable_may_be_tiny_or_have_a_large_offset(centre, size):
    model = tipcal.Model(
        rhs=toys.uncompilable(
            lambda x, p: (
                1 + p.H - x[0],
                (x[0] - 1.5 - ((x[1] - centre) / size) ** 2) * (x[1] - centre),
            )
        ),
        jacobian=lambda x, p: [
            [-1, 0],
            [x[1] - centre, x[0] - 1.5 - 3 * ((x[1] - centre) / size) ** 2],
        ],
        dt=0.2,
        state=[1, centre],
        parameters={"H": 0.0},
    )
    result = found(model, 1)
    assert (result.kind, result.threshold, result.confirmed) == (
        "branch",
        pytest.approx(0.5, 1e-4),
        True,
    )


def test_a_large_mass_is_not_a_conserved_total():
    model = tipcal.Model(
        rhs=lambda x, p: (x[0] - x[0] ** 3 - p.H, x[0] - x[1]),
        mass=[1e10, 1],
        dt=1,
        state=[1, 1],
        parameters={"H": 0.0},
    )
    assert found(model, confirm=False, way_back=False).threshold == pytest.approx(
        grid_models.FOLD, 1e-4
    )


def test_a_runaway_is_confirmed_without_any_warning():
    model = tipcal.Model(
        rhs=lambda x, p: p.H * np.exp(x) - x,
        jacobian=lambda x, p: p.H * np.exp(x) - 1,
        mass=[2],
        dt=0.5,
        state=[0.1],
        parameters={"H": 0.1},
    )
    with warnings.catch_warnings(action="error"):
        result = found(model, 1)
    assert (result.threshold, result.confirmed) == (pytest.approx(1 / np.e, 1e-5), True)
