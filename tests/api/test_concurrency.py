import multiprocessing
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from operator import attrgetter

import pytest
from dense_truth import assert_honest

import sparse_gears as sg

PROBLEMS = [sg.gallery.hub_graph(40_000, 1), sg.gallery.random_skew(10, 2)] * 2
solve = partial(sg.nearest, rank=2, n_starts=1, threads=2)


def distances(results):
    return list(map(attrgetter("distance"), results))


@pytest.fixture(scope="module")
def expected():
    return distances(map(solve, PROBLEMS))


def test_python_threads(expected):
    with ThreadPoolExecutor(4) as pool:
        assert distances(pool.map(solve, PROBLEMS)) == expected


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize("start_method", ["fork", "spawn"])
def test_worker_processes_after_the_parent_has_solved(start_method, expected):
    with multiprocessing.get_context(start_method).Pool(2) as pool:
        assert distances(pool.map_async(solve, PROBLEMS).get(120)) == expected


@pytest.mark.parametrize("problem", [sg.gallery.random_skew(8, 2), sg.gallery.hub_graph(400, 1)])
def test_starts_on_a_cluster_find_what_they_do_here(problem, client):
    steps = []
    result = sg.nearest(problem, 2, n_starts=3, client=client, callback=steps.append)
    assert len({step.run for step in steps}) >= 3
    assert result.starts == 3
    assert result.distance == pytest.approx(sg.nearest(problem, 2, n_starts=3).distance, rel=1e-6)
    assert_honest(problem, result)
