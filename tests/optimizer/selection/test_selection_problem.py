import subprocess
import sys

import numpy as np
import pytest

from optimizer import METHODS, Selection, SelectionProblem, ViewGrid, select


@pytest.mark.parametrize(("originals", "steps"), [(2, 1), (5, 5), (4, 3), (3, 7), (11, 100)])
def test_every_view_maps_back_to_its_index(originals, steps):
    grid = ViewGrid(originals, steps)
    views = [grid.view(index) for index in range(grid.size)]
    assert views == pytest.approx(np.linspace(1, originals, grid.size))
    assert [grid.index(round(view, 3)) for view in views] == list(range(grid.size))


@pytest.mark.parametrize(("view", "remedy"), [(2.3, "Use 2.2 or 2.4"), (0.4, r"Use 1\."), (7, r"Use 5\.")])
def test_a_request_off_the_grid_names_the_nearest_views(view, remedy):
    with pytest.raises(ValueError, match=rf"requests\[1\].*{remedy}"):
        SelectionProblem([2.2, view])


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("requests", []),
        ("requests", 2.2),
        ("requests", [float("nan")]),
        ("requests", ["2.2"]),
        ("requests", [2.0] * 257),
        ("mean_gains", [1e-6]),
        ("mean_gains", -60),
        ("mean_gains", 0),
        ("reach", [1, -1]),
        ("rate_bps", 0),
        ("rate_bps", 1e12),
        ("rate_bps", [1e6, 1e6]),
        ("noise_w", None),
        ("subcarriers", 6.5),
        ("subcarriers", True),
        ("steps", 0),
        ("steps", 1000),
        ("user_weight", float("inf")),
    ],
)
def test_bad_values_are_named(key, value):
    with pytest.raises(ValueError, match=key):
        SelectionProblem(**{"requests": [2.2, 3.0], key: value})


def test_lists_and_arrays_make_the_same_hashable_problem():
    assert {SelectionProblem([2.2, 3], subcarriers=64.0)} == {
        SelectionProblem(np.array([2.2, 3]), np.full(2, 1e-6))
    }


def test_baselines():
    problem = SelectionProblem([1.0, 2.2, 2.2, 3.0, 4.8], user_synthesis_j=[1e-3, 2e-3, 3e-3, 4e-3, 5e-3])
    server, user = select(problem, "server-only"), select(problem, "user-only")
    assert (server.views, server.groups) == ((1.0, 2.2, 3.0, 4.8), ((0,), (1, 2), (3,), (4,)))
    assert server.synthesis_j == pytest.approx(2e-3)
    assert user.uses == ((1.0,), (2.0, 3.0), (2.0, 3.0), (3.0,), (4.0, 5.0))
    assert user.synthesis_j == pytest.approx(2 * 10e-3)


def test_user_only_says_what_reach_it_needs():
    with pytest.raises(ValueError, match=r"needs a reach of 0\.8"):
        select(SelectionProblem([2.2], reach=0.6), "user-only")


def test_own_uses_are_sorted_and_priced():
    selection = Selection.from_uses(SelectionProblem([2.2, 2.4, 3]), [2.2, (3.0, 2.2), np.array([3])])
    assert selection.uses == ((2.2,), (2.2, 3.0), (3.0,))
    assert selection.groups == ((0, 1), (1, 2))
    assert selection.synthesis_j == pytest.approx(1e-3 + 2e-3)


@pytest.mark.parametrize(
    "uses",
    [
        None,
        [[2.4]],
        [[2.2], [1]],
        [[], [1]],
        [[2.0, 2.2], [1]],
        [[2.4, 2.6], [1]],
        [[1.2, 3], [1]],
        [[2, 2.4, 3], [1]],
        [[2.1, 3], [1]],
        [[2.4], [1, 2]],
        [["2.4"], [1]],
    ],
)
def test_own_uses_that_break_the_model_are_refused(uses):
    with pytest.raises(ValueError, match="uses"):
        Selection.from_uses(SelectionProblem([2.4, 1.0]), uses)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("request_", [1.0, 3.0])
def test_a_lone_user_gets_its_view(method, request_):
    assert select(SelectionProblem([request_]), method).uses == ((request_,),)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": "best"}, "Choose from"),
        ({"seed": -1}, "seed"),
        ({"channels": np.ones((3, 2, 48))}, r"\(draws, 2, 64\)"),
        ({"channels": np.ones((0, 2, 64))}, "at least one draw"),
        ({"channels": np.full((1, 2, 64), -60.0)}, "not dB"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        select(SelectionProblem([2.2, 2.4]), **arguments)


def test_cvxpy_is_not_imported_until_dc_runs():
    code = "import optimizer, sys; sys.exit('cvxpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], timeout=120).returncode == 0
