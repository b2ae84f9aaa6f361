import dataclasses
import json
import pickle

import numpy as np
import pytest

from optimizer import (
    AllocationProblem,
    InfeasibleError,
    allocate,
    allocate_batch,
    allocate_draws,
    solve_relaxation,
)
from optimizer.pricing import bound_powers, quick_powers
from tests.support.allocation_cases import KINDS, assert_carries_rates, brute_force_w, random_problem


def problem_of(kind, seed=0, **changes):
    return AllocationProblem(**random_problem(kind, np.random.default_rng(seed)) | changes)


def solved(problem):
    allocation = allocate(problem)
    assert_carries_rates(problem, allocation)
    return allocation


def refusal(problem):
    with pytest.raises(InfeasibleError) as caught:
        allocate(problem)
    return caught.value


def test_reference_cases(shared):
    excess = []
    for line in (shared / "cases" / "allocation.jsonl").read_text().splitlines():
        case = json.loads(line)
        allocation = solved(AllocationProblem(**case["problem"]))
        assert 0.9997 * case["relaxed_w"] <= allocation.bound_w <= case["best_w"] * (1 + 1e-9)
        excess.append(allocation.power_w.sum() / case["best_w"] - 1)
    assert np.median(excess) < 1e-4 and max(excess) < 3e-3


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_is_feasible_and_near_its_bound(kind):
    allocations = [solved(problem_of(kind, seed)) for seed in range(15)]
    assert np.median([a.power_w.sum() / a.bound_w for a in allocations]) < 1.04


def test_hard_small_problems_match_brute_force():
    rng = np.random.default_rng(0)
    refused = 0
    for _ in range(200):
        views, size = rng.integers(1, 5), rng.integers(1, 7)
        gains = rng.exponential(size=(views, size)) * 10 ** rng.uniform(-6, 6, (views, 1)) ** rng.integers(2)
        gains[rng.random(gains.shape) < rng.choice([0, 0.4])] = 0
        rates = 10 ** rng.uniform(-2, 0.9, views)
        cap_w = rng.choice([None, 10 ** rng.uniform(-1, 2)])
        problem = AllocationProblem(rates, 1, 1, [[k] for k in range(views)], gains, None, cap_w)
        best_w = brute_force_w(problem)
        if best_w == np.inf:
            error = refusal(problem)
            refused += 1
            if error.fraction:
                solved(dataclasses.replace(problem, rate_bps=error.rates_bps))
        else:
            allocation = solved(problem)
            assert allocation.bound_w <= best_w * (1 + 1e-9)
            assert allocation.power_w.sum() == pytest.approx(best_w, rel=2e-3)
    assert 30 < refused < 170


def test_a_flat_cable_splits_evenly():
    allocation = solved(problem_of("equal"))
    bits = 18.59e6 / 312500
    assert sorted(np.bincount(allocation.view)) == [12, 13, 13, 13, 13]
    assert allocation.power_w.sum() == pytest.approx(
        sum(n * 1e-3 * (2 ** (bits / n) - 1) for n in (12, *[13] * 4))
    )
    assert allocation.bound_w == pytest.approx(64e-3 * (2 ** (5 * bits / 64) - 1), rel=1e-4)


@pytest.mark.parametrize("rate_bps", [1e-3, 1.0, 100.0])
def test_a_trickle_takes_the_best_subcarrier(rate_bps):
    problem = problem_of("iid-2", rate_bps=rate_bps, groups=[[1]])
    assert np.flatnonzero(solved(problem).view == 0).tolist() == [problem.gains[1].argmax()]


@pytest.mark.parametrize("scale", [1e-20, 1e20])
def test_power_scales_with_noise(scale):
    expected_w = solved(problem_of("multicast")).power_w.sum() * scale
    assert solved(problem_of("multicast", noise_w=1e-9 * scale)).power_w.sum() == pytest.approx(
        expected_w, 1e-3, 0
    )


def test_only_gain_over_noise_counts():
    plain = problem_of("multicast")
    factor = 2.0 ** np.random.default_rng(1).integers(-9, 9, plain.gains.shape)
    shaped = dataclasses.replace(plain, gains=plain.gains * factor, noise_w=1e-9 * factor)
    np.testing.assert_array_equal(solved(shaped).power_w, solved(plain).power_w)


def test_the_largest_documented_growth():
    gains = np.random.default_rng(0).exponential(size=(32, 4096))
    allocation = solved(AllocationProblem(600, 1, 1, [[k] for k in range(32)], gains))
    assert allocation.power_w.sum() < 1.001 * allocation.bound_w


@pytest.mark.parametrize(
    ("kind", "cap_w"),
    [("iid-5", None), ("same-group", None), ("null-tones", None), ("low-rate", None), ("iid-5", 0.0135)],
)
def test_the_bound_is_the_relaxation(kind, cap_w):
    problem = problem_of(kind, max_subcarrier_power_w=cap_w, rate_bps=1e6 if kind == "low-rate" else 18e6)
    relaxation = solve_relaxation(problem)
    assert allocate(problem).bound_w == pytest.approx(relaxation.total_w, rel=5e-4)
    assert relaxation.share.sum(axis=0).max() < 1 + 1e-6


def test_an_infeasible_relaxation_says_what_fits():
    with pytest.raises(InfeasibleError, match="would fit"):
        solve_relaxation(problem_of("tiny", max_power_w=1e-3))


@pytest.mark.parametrize(
    "limit", [{"max_power_w": 0.3}, {"max_subcarrier_power_w": 2e-3}, {"max_power_w": 1e-7}]
)
@pytest.mark.parametrize("kind", ["iid-5", "cable", "multicast"])
def test_the_rate_offered_fits_and_is_nearly_the_most(kind, limit):
    error = refusal(problem_of(kind, **limit))
    solved(problem_of(kind, rate_bps=error.rate_bps, **limit))
    refusal(problem_of(kind, rate_bps=1.02 * error.rate_bps, **limit))
    assert error.fraction == pytest.approx(error.rate_bps / 18.59e6)
    assert f"view {error.view} " in str(error) and f"{error.rate_bps:,.10g} bit/s" in str(error)


@pytest.mark.parametrize("limit", [{"max_power_w": 2.0}, {"max_subcarrier_power_w": 0.05}])
def test_the_error_names_the_weak_view(limit):
    gains = problem_of("iid-3").gains * [[1], [1e-4], [1]]
    assert refusal(problem_of("iid-3", gains=gains, **limit)).view == 1


def test_of_unequal_rates_only_the_greedy_one_is_lowered():
    error = refusal(problem_of("iid-3", rate_bps=[1e6, 2e6, 3e8], max_power_w=1.0))
    assert error.view == 2 and error.rates_bps == (1e6, 2e6, error.rate_bps)
    solved(problem_of("iid-3", rate_bps=error.rates_bps, max_power_w=1.0))


def test_a_limit_at_the_power_found_is_met():
    for seed in range(10):
        limit_w = solved(problem_of("iid-5", seed)).power_w.sum() * (1 + 1e-10)
        solved(problem_of("iid-5", seed, max_power_w=limit_w))


def test_a_rate_that_overflows_is_refused():
    error = refusal(problem_of("iid-2", rate_bps=1e12))
    solved(problem_of("iid-2", rate_bps=error.rate_bps))


def test_a_deaf_user_and_too_many_views_leave_no_rate():
    deaf = refusal(AllocationProblem(1, 1, 1, [[0], [0, 1]], [[1, 1, 1], [0, 0, 0]]))
    assert (deaf.view, deaf.rate_bps, deaf.fraction) == (1, 0, 0)
    assert "3 views cannot share 2" in str(refusal(AllocationProblem(1, 1, 1, [[0]] * 3, [[1, 2]])))


def test_errors_and_problems_cross_a_process_pool():
    error = refusal(pickle.loads(pickle.dumps(problem_of("tiny", max_power_w=1e-3))))
    assert not pickle.loads(pickle.dumps(problem_of("tiny"))).noise_w.flags.writeable
    copy = pickle.loads(pickle.dumps(error))
    assert (str(copy), vars(copy)) == (str(error), vars(error))


def test_a_problem_keeps_its_own_copy():
    gains = np.ones((1, 4))
    problem = AllocationProblem(4, 1, 1, [[0]], gains)
    gains[:] = 0
    assert allocate(problem).power_w == pytest.approx([1, 1, 1, 1])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"gains": [[1, np.nan]]}, r"gains\[0\]\[1\] is nan"),
        ({"gains": [[-60, 1]]}, "not dB"),
        ({"gains": [[np.inf, 1]]}, "is inf"),
        ({"gains": [[1, 2], [1]]}, "different lengths"),
        ({"gains": [1, 2]}, r"shape \(users, subcarriers\)"),
        ({"gains": [[]]}, "empty"),
        ({"gains": [[1j, 1]]}, "complex"),
        ({"gains": [["1", "2"]]}, "only numbers"),
        ({"gains": [[None, 2]]}, "only numbers"),
        ({"gains": np.ones((1, 20000))}, "limits are 1024 and 16384"),
        ({"groups": []}, "at least one view"),
        ({"groups": [0]}, "list the users"),
        ({"groups": [[0], []]}, r"groups\[1\] is empty"),
        ({"groups": [[1]]}, "names user 1"),
        ({"groups": [[-1]]}, "names user -1"),
        ({"groups": [[0.5]]}, "whole numbers"),
        ({"groups": [[False]]}, "whole numbers"),
        ({"groups": [[0]] * 129}, "limit is 128"),
        ({"rate_bps": 0}, "rate_bps is 0"),
        ({"rate_bps": [1, 2]}, "one for each view"),
        ({"spacing_hz": -1.0}, "spacing_hz is -1"),
        ({"spacing_hz": [1, 2]}, "one number"),
        ({"noise_w": 0}, "noise_w is 0"),
        ({"noise_w": [1, 1, 1]}, "noise_w has shape"),
        ({"max_power_w": np.nan}, "max_power_w is nan"),
        ({"max_subcarrier_power_w": 0}, "max_subcarrier_power_w is 0"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        AllocationProblem(
            **{"rate_bps": 1, "spacing_hz": 1, "noise_w": 1, "groups": [[0]], "gains": [[1, 2]]} | change
        )


@pytest.mark.parametrize("workers", [None, 1, 3])
def test_a_batch_equals_single_calls(workers):
    problems = [problem_of(kind) for kind in KINDS]
    for problem, allocation in zip(problems, allocate_batch(iter(problems), workers=workers), strict=True):
        np.testing.assert_array_equal(allocation.power_w, allocate(problem).power_w)


def test_a_batch_names_what_is_wrong():
    assert allocate_batch([]) == []
    with pytest.raises(InfeasibleError, match="problem 1: view"):
        allocate_batch([problem_of("tiny"), problem_of("tiny", max_power_w=1e-3)])
    with pytest.raises(ValueError, match="workers is 0"):
        allocate_batch([], workers=0)
    with pytest.raises(ValueError, match="each draw"):
        allocate_draws(problem_of("tiny"), np.ones((2, 3, 9)))


def test_draws_equal_single_calls_and_prices_bracket_them():
    problem = problem_of("multicast")
    gains = np.random.default_rng(0).exponential(1e-6, (30, 5, 64))
    gains[7, 0] = 0
    found = allocate_draws(problem, gains)
    assert np.flatnonzero(~found.feasible).tolist() == [7] and np.isnan(found.power_w[7]).all()
    low_w, high_w = bound_powers(problem, gains), quick_powers(problem, gains)
    assert low_w[7] == high_w[7] == np.inf
    for d in np.flatnonzero(found.feasible):
        single = allocate(dataclasses.replace(problem, gains=gains[d]))
        np.testing.assert_array_equal(found.power_w[d], single.power_w)
        assert 0.99 * single.bound_w < low_w[d] <= single.power_w.sum()
        assert single.bound_w <= high_w[d] < 1.02 * single.power_w.sum()
