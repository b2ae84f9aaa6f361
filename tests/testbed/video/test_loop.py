"""Video through the real modem and the simulated air."""

import av
import numpy as np
import pytest

from testbed import run_scenario


@pytest.fixture(scope="module")
def runs(scenario, tmp_path_factory):
    def run(margin_db):
        keys = {
            "video.requests": [2.0, 2.4, 3.0],
            "video.selection": "user-only",
            "run.slots": 9,
            "run.warmup_soundings": 4,
            "run.node_timeout_s": 120,
            "link.adapt_margin": False,
            "link.margin_db": margin_db,
        }
        folder = tmp_path_factory.mktemp("video") / "run"
        return list(run_scenario(scenario(keys), folder).slots()), folder

    # The code's cliff is steep, so walk down to it.
    lossy = (run(margin_db) for margin_db in (-1.1, -1.3, -1.5, -1.8))
    return run(3.0), next(result for result in lossy if loss(result[0]) > 0.02)


def loss(slots):
    views = [view for slot in slots for user in slot.users for view in user.views]
    return sum(view.blocks_lost for view in views) / sum(view.blocks for view in views)


def mean_psnr_db(slots):
    return np.mean([user.picture.psnr_db for slot in slots for user in slot.users])


def test_with_no_loss_the_bitstreams_arrive_as_sent(runs):
    slots, folder = runs[0]
    for slot in slots:
        sent = dict(zip((2.0, 3.0), slot.digests, strict=True))
        assert slot.users[1].uses == (2.0, 3.0)
        for user in slot.users:
            assert [(view.blocks_lost, view.digest) for view in user.views] == [
                (0, sent[v]) for v in user.uses
            ]
            assert user.picture.psnr_db > 30 and user.picture.stalls == 0
    with av.open(str(folder / "user-1.mp4")) as container:
        assert sum(1 for _ in container.decode(video=0)) == 27


def test_with_blocks_lost_playback_goes_on_at_lower_quality(runs):
    (clean, _), (lossy, _) = runs
    assert sum(user.picture.stalls for slot in lossy for user in slot.users) < 81 / 3
    assert 18 < mean_psnr_db(lossy) < mean_psnr_db(clean) - 0.5
