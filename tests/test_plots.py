"""The plots show what happened, and the map of the sphere agrees with dense recomputation."""

from dataclasses import replace

import numpy as np
import pytest
from dense_truth import FIELDS, gaussian
from matplotlib.figure import Figure

import sparse_gears as sg
from sparse_gears.plots.sphere_map import LARGEST_SIZE, sphere_map


def drawn(plot, *arguments, **keywords):
    axes = plot(*arguments, ax=Figure().subplots(), **keywords)
    axes.figure.draw_without_rendering()
    return axes


def labels(axes):
    return " | ".join(axes.get_legend_handles_labels()[1])


@pytest.fixture(scope="module")
def converged():
    return sg.nearest(sg.gallery.random_skew(8, 1), 4, n_starts=1)


def with_distances(result, distances, **changes):
    history = [sg.Step(number, d, d, number / 2, 5, 2, "als", 0) for number, d in enumerate(distances, 1)]
    return replace(result, history=history, skew_distance=distances[-1], **changes)


def test_a_converged_run_shows_its_gaps_down_to_the_tolerance(converged):
    axes = drawn(sg.plots.convergence, with_distances(converged, [3, 2.01, 2 + 1e-5, 2 + 1e-9, 2]))
    assert axes.get_yscale() == "log"
    np.testing.assert_allclose(axes.lines[0].get_ydata(), [1, 0.01, 1e-5])


def test_a_run_that_was_cut_off_shows_its_distances(converged):
    distances = [4, 3, 2.5, 2.0]
    axes = drawn(sg.plots.convergence, with_distances(converged, distances, converged=False))
    assert list(axes.lines[0].get_ydata()) == distances
    assert "NOT converged" in axes.get_title()
    assert "fell 20% in the last 1 step" in labels(axes)


@pytest.mark.parametrize("distances", [[2.0], [2 + 4e-9, 2 + 2e-9, 2 + 1e-9, 2]])
def test_one_step_and_a_fall_in_the_ninth_digit_are_a_level_line(converged, distances):
    axes = drawn(sg.plots.convergence, with_distances(converged, distances))
    low, high = axes.get_ylim()
    assert low < 1.99 < 2.01 < high
    assert list(axes.lines[-1].get_ydata()) == [2, 2]


def test_every_route_and_structure_is_drawn():
    P = gaussian(np.random.default_rng(0), "real", 2, 5, 5)
    general = drawn(sg.plots.convergence, sg.distance_to_singularity(P, structure="general", weights=[1, 2]))
    assert general.get_ylabel() == "gap to the final weighted distance"
    assert "newton step" in labels(general)
    assert "without a step" in labels(drawn(sg.plots.convergence, sg.nearest(P, 0)))


@pytest.mark.parametrize("field", FIELDS)
@pytest.mark.parametrize(("weights", "fixed"), [([1, 1, 1], None), ([1, 30, 0.2], None), ([1, 1, 5], [1])])
def test_the_map_is_the_least_change_that_makes_an_eigenvalue(field, weights, fixed):
    P = gaussian(np.random.default_rng(1), field, 3, 4, 4) * [[[1e3]], [[1]], [[0.1]]]
    found = sphere_map(P, weights, fixed, 8)
    powers = np.outer(np.exp(1j * found.angles), found.moduli)[..., None] ** np.arange(3)
    freedom = np.array([0 if k in (fixed or []) else 1 / weight for k, weight in enumerate(weights)])
    least = np.linalg.svdvals(np.tensordot(powers, P, 1))[..., -1]
    np.testing.assert_allclose(found.values, least / np.linalg.norm(powers * freedom, axis=-1), rtol=1e-9)
    eigenvalues = found.eigenvalues[:, 0] * np.exp(1j * found.eigenvalues[:, 1])
    values = np.linalg.svdvals(np.tensordot(eigenvalues[:, None] ** np.arange(3), P, 1))
    assert len(set(eigenvalues.round(6))) == 8
    assert np.all(values[:, -1] < 1e-12 * values[:, 0])
    assert found.moduli[0] < abs(eigenvalues).min() < abs(eigenvalues).max() < found.moduli[-1]


@pytest.mark.parametrize("scale", [1, 1e-200, 1e200])
def test_the_map_of_a_dae_marks_infinity_and_states_a_true_bound(scale):
    P = [scale * np.diag([3.0, 0.01]), scale * np.diag([4.0, 0.0])]  # 0.01 from a zero row
    axes = drawn(sg.plots.least_singular_value, P, resolution=8)
    assert "1 at or near ∞" in labels(axes)
    assert 0.009 * scale < float(axes.get_title().split()[-1]) <= 0.01 * scale


def test_the_map_of_a_singular_polynomial_has_no_eigenvalues():
    axes = drawn(sg.plots.least_singular_value, sg.gallery.random_skew(5, 2), resolution=8)
    assert "singular to rounding error" in axes.get_title()
    assert not axes.lines


@pytest.mark.parametrize(
    ("P", "keywords", "message"),
    [
        (sg.gallery.hub_graph(LARGEST_SIZE + 1, 0), {"resolution": 4}, "serves up to 400 rows"),
        (np.zeros((2, 2)), {}, "P is zero"),
        (np.ones((2, 3)), {}, "least singular value needs a square P"),
        (np.eye(2), {"fixed": 0}, "every coefficient is fixed"),
        (np.eye(2), {"resolution": 1}, "resolution must be at least 4"),
    ],
)
def test_what_cannot_be_mapped_is_refused(P, keywords, message):
    with pytest.raises(sg.InputError, match=message):
        drawn(sg.plots.least_singular_value, P, **keywords)


def test_the_map_of_a_change_has_its_shares_and_its_labels(converged):
    P = gaussian(np.random.default_rng(0), "real", 2, 5, 5)
    result = sg.distance_to_singularity(P, structure="general", weights=[1, 2], n_starts=1)
    squares = np.tensordot([1, 4], result.perturbation.toarray() ** 2, 1)
    labelled = [result.leading_entries[0] | {"row_label": "$heat_$", "column_label": "T"}]
    axes = drawn(sg.plots.perturbation, replace(result, leading_entries=labelled))
    np.testing.assert_allclose(axes.collections[0].get_array(), squares / squares.sum(), atol=1e-4)
    assert "[$heat_$, T]" in axes.get_title()
    with pytest.raises(sg.InputError, match="highest singular rank"):
        drawn(sg.plots.perturbation, converged)


@pytest.mark.parametrize("shape", [(3, 5), (200, 2)])
def test_rectangular_results_are_drawn(shape):
    P = gaussian(np.random.default_rng(0), "real", 2, *shape)
    results = sg.distance_curve(P, range(min(shape)), n_starts=1)
    squares = np.sum((results[-1].polynomial.toarray() - P) ** 2, axis=0)
    squares = squares.reshape(min(shape[0], 100), -1, shape[1]).sum(axis=1)
    cells = drawn(sg.plots.perturbation, results[-1]).collections[0].get_array()
    np.testing.assert_allclose(cells, squares / squares.sum(), atol=1e-4)
    assert "skew" not in drawn(sg.plots.convergence, results[-1]).get_title()
    line = drawn(sg.plots.distance_curve, results).lines[0]
    assert list(line.get_ydata()) == [result.distance for result in results]


def test_a_curve_needs_results_and_a_bound_for_each(converged):
    with pytest.raises(sg.InputError, match="no results"):
        drawn(sg.plots.distance_curve, [])
    with pytest.raises(sg.InputError, match="2 lower bounds for 1 results"):
        drawn(sg.plots.distance_curve, [converged], [1.0, 2.0])


@pytest.mark.parametrize(
    ("x", "places"), [("steps", [1, 2, 3]), ("inner_iterations", [5, 10, 15]), ("seconds", [0.5, 1, 1.5])]
)
def test_runs_are_compared_against_the_least_distance(converged, x, places):
    runs = {
        "slow": with_distances(converged, [4, 3, 2.5], converged=False),
        "fast": with_distances(converged, [3, 2.1, 2]),
    }
    axes = drawn(sg.plots.convergence, runs, x=x)
    slow, fast = axes.lines
    np.testing.assert_allclose(slow.get_xydata().T, [places, [2, 1, 0.5]])
    np.testing.assert_allclose(fast.get_ydata(), [1, 0.1, 0], atol=2e-7)
    assert labels(axes).startswith("slow (not converged) | fast")
    assert list(drawn(sg.plots.convergence, runs["slow"], x=x).lines[0].get_xdata()) == places


def test_runs_that_were_all_cut_off_show_their_distances(converged):
    runs = {end: with_distances(converged, [4, 3.5, end], converged=False) for end in (3, 2)}
    lines = drawn(sg.plots.convergence, runs).lines
    assert [list(line.get_ydata()) for line in lines] == [[4, 3.5, 3], [4, 3.5, 2]]


def test_runs_that_do_not_compare_are_refused(converged):
    for other, message in [
        (replace(converged, rank=2), "differ in `rank`"),
        (replace(converged, skew_norm=1.0), "different inputs"),
        ([converged], "not list"),
    ]:
        with pytest.raises(sg.InputError, match=message):
            drawn(sg.plots.convergence, {"one": converged, "other": other})
    with pytest.raises(sg.InputError, match="unknown x 'passes'"):
        drawn(sg.plots.convergence, converged, x="passes")
