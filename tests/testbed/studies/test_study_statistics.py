import numpy as np
import pytest

from optimizer import ViewGrid
from testbed.studies.draws import draw_channels, draw_requests, request_odds
from testbed.studies.estimates import Estimate
from testbed.studies.verdicts import everywhere, judge, peak, trend


@pytest.mark.parametrize("gamma", [0, 0.5, 2])
def test_the_centre_law_has_its_odds(gamma):
    views = np.array(draw_requests(ViewGrid(), "centre", gamma, 5, 4000, 0)).ravel()
    central = (views >= 2) & (views <= 4)
    assert (~central).sum() / central.sum() == pytest.approx(2**-gamma, rel=0.05)
    for part, count in ((views[central], 11), (views[~central], 10)):
        assert np.unique(part, return_counts=True)[1] / part.size == pytest.approx(
            [1 / count] * count, rel=0.2
        )


def test_zipf_is_ranked_from_the_centre():
    ranked, odds = request_odds(ViewGrid(), "zipf", 1.0)
    assert ranked[:3] == [10, 9, 11]
    assert odds * np.arange(1, 22) == pytest.approx(odds[0])


def test_two_originals_have_no_centre():
    assert request_odds(ViewGrid(2, 4), "centre", 1.0)[1] == pytest.approx([0.2] * 5)


def test_a_further_user_leaves_the_others_draws_alone():
    few, more = (np.array(draw_requests(ViewGrid(), "centre", 0.5, users, 20, 7)) for users in (3, 4))
    assert (few == more[:, :3]).all()
    assert (draw_channels((1.0,) * 3, 8, 5, 7) == draw_channels((1.0,) * 4, 8, 5, 7)[:, :3]).all()


@pytest.mark.parametrize(("request_spread", "channel_spread"), [(1, 0.1), (0.1, 1), (1, 1)])
def test_intervals_cover_the_truth_19_times_in_20(request_spread, channel_spread):
    rng = np.random.default_rng(0)
    covered = []
    for _ in range(1500):
        table = (
            rng.normal(0, request_spread, (8, 1))
            + rng.normal(0, channel_spread, 30)
            + rng.normal(0, 0.1, (8, 30))
        )
        covered.append(Estimate(table.mean(axis=1), table.mean(axis=0)).sign == 0)
    assert np.mean(covered) == pytest.approx(0.95, abs=0.02)


def curve(*means):
    """Independent estimates, each good to about ±0.1."""
    rng = np.random.default_rng(0)
    noises = [rng.normal(0, 0.5, 100) for _ in means]
    return {
        str(i): Estimate(mean + noises[i] - noises[i].mean(), np.full(9, mean))
        for i, mean in enumerate(means)
    }


@pytest.mark.parametrize(
    ("means", "rises", "positive", "largest_last"),
    [
        ((1, 2, 3), "holds", "holds", "holds"),
        ((3, 2, 1), "fails", "holds", "fails"),
        ((1, 4, 3), "fails", "holds", "fails"),
        ((1, 0, 3), "fails", "inconclusive", "holds"),
        ((1, 1.01, 1.02), "inconclusive", "holds", "inconclusive"),
        ((-3, -2, -1), "holds", "fails", "fails"),
    ],
)
def test_each_kind_of_claim_can_hold_and_fail(means, rises, positive, largest_last):
    assert trend(curve(*means), 1)[0] == trend(curve(*means[::-1]), -1)[0] == rises
    assert everywhere(curve(*means))[0] == positive
    assert peak(curve(*means), 1)[0] == peak(curve(*means[::-1]), -1)[0] == largest_last


def test_a_world_as_the_paper_says_passes_and_its_opposite_fails():
    def world(sign):
        costs = {"sample-average": 0.5, "dc": 1, "server-only": 2, "user-only": 3}
        points = [
            {m: Estimate(*np.full((2, 3), 10.0 + sign * load * cost)) for m, cost in costs.items()}
            for load in (1, 2, 3)
        ]
        return {
            v.verdict
            for v in judge(dict(zip("abc", points, strict=True)), dict(zip("def", points[::-1], strict=True)))
        }

    assert (world(1), world(-1)) == ({"holds"}, {"fails"})
