import io

import av
import numpy as np
import pytest
from PIL import Image

from testbed.errors import RunError
from testbed.video.audience import Audience
from testbed.video.content import open_content
from testbed.video.feed import Feed
from testbed.video.packets import DEPTH, PARAMETERS, START, TEXTURE, Packet, pack, unpack
from testbed.video.player import Player

BYTES, SLOTS = 4648, 9
GOOD = np.ones(BYTES, bool)


@pytest.fixture(scope="module")
def sent(scenario):
    feed = Feed(scenario(), BYTES)
    return [{view: feed.payload(slot, view) for view in (2.0, 2.6)} for slot in range(SLOTS)]


def arrive(payloads, loss=0.0, rng=None):
    """Lose blocks of 166 bytes, and leave rubbish in them."""
    received = {}
    for view, data in payloads.items():
        good = np.repeat(rng.random(28) >= loss, 166) if loss else GOOD
        received[view] = (np.where(good, data, rng.integers(0, 3, BYTES, np.uint8)) if loss else data, good)
    return received


def frames_of(path):
    with av.open(str(path)) as container:
        return [frame.to_ndarray() for frame in container.decode(video=0)]


def test_a_loss_costs_exactly_the_packets_that_it_touches():
    rng = np.random.default_rng(0)
    for _ in range(50):
        units = [rng.integers(2, 256, rng.integers(1, 60), np.uint8).tobytes() for _ in range(20)]
        packets = [Packet(int(rng.integers(2)), int(rng.integers(64)), unit) for unit in units]
        data = np.frombuffer(pack(packets) + bytes(9), np.uint8)
        good = rng.random(len(data)) > 0.02
        edges = np.cumsum([0, *(len(unit) + 4 for unit in units)])
        whole = [p for i, p in enumerate(packets) if good[edges[i] : edges[i + 1] + 3].all()]
        assert unpack(np.where(good, data, rng.integers(0, 2, len(data), np.uint8)), good) == whole


def test_bytes_depend_only_on_slot_and_view(scenario, sent):
    feed = Feed(scenario(), BYTES)
    for slot in (5, 4, 4, 8, 0, 2):
        assert np.array_equal(feed.payload(slot, 1 + 8 * 0.2), sent[slot][2.6])


@pytest.mark.parametrize("stream", [TEXTURE, DEPTH])
def test_each_stream_is_plain_h264_with_a_key_frame_a_gop(sent, stream):
    packets = [p for payloads in sent for p in unpack(payloads[2.6], GOOD) if p.stream == stream]
    units = [p.unit for p in packets[:2]] + [p.unit for p in packets if p.frame != PARAMETERS]
    with av.open(io.BytesIO(START + START.join(units)), format="h264") as container:
        assert [frame.key_frame for frame in container.decode()] == [i % 9 == 0 for i in range(3 * SLOTS)]


@pytest.mark.parametrize(("payload_bytes", "rate_hz"), [(600, 30), (1500, 25), (4648, 10), (40_000, 29.97)])
def test_noise_fits_the_budget_and_plays(scenario, tmp_path, payload_bytes, rate_hz):
    rng = np.random.default_rng(0)
    for name in ("t.yuv", "d.yuv"):
        # Calm, then a cut to noise, which no rate control foresees.
        frames = rng.integers(0, 256, (12, 72 * 64), np.uint8)
        frames[:5] = 90
        frames.tofile(tmp_path / name)
    cameras = "".join(f'[[cameras]]\nx = {x}\ntexture = "t.yuv"\ndepth = "d.yuv"\n' for x in range(5))
    (tmp_path / "rig.toml").write_text(
        f"width = 64\nheight = 48\nfocal_px = 9\nz_near = 1\nz_far = 9\n{cameras}"
    )
    settings = scenario(
        source="yuv", path=str(tmp_path / "rig.toml"), width=None, frame_rate_hz=rate_hz, gop_slots=10
    )
    feed, audience = Feed(settings, payload_bytes), Audience(settings, payload_bytes, None)
    seen = []
    for slot in range(10):
        data = feed.payload(slot, 2)
        assert data.shape == (payload_bytes,)
        seen.append(audience.watch(slot, 0, 2.2, {2: (data, np.ones(payload_bytes, bool))}))
    assert sum(quality.frames for quality in seen) == round(rate_hz)
    assert seen[0].stalls == 0 and sum(quality.stalls for quality in seen) < rate_hz / 2


def test_each_user_sees_the_view_that_it_asked_for(scenario, sent, tmp_path, psnr):
    source, _ = open_content(scenario(), BYTES)
    audience = Audience(scenario(), BYTES, tmp_path)
    users = [(2.0, [2.0]), (2.6, [2.6]), (2.2, [2.0, 2.6]), (2.4, [2.6])]
    for slot, payloads in enumerate(sent):
        for user, (request, uses) in enumerate(users):
            quality = audience.watch(slot, user, request, arrive({view: payloads[view] for view in uses}))
            assert quality.psnr_db > 30 and quality.ssim > 0.85
            assert (quality.frames, quality.stalls) == (3, 0)
            assert (quality.thumbnail is not None) == (slot in (0, 2, 5, 8))
            assert slot or Image.open(io.BytesIO(quality.thumbnail)).size == (160, 120)
    audience.close()
    grid = np.round(np.arange(1.6, 3.1, 0.2), 1)
    for user, (request, _) in enumerate(users):
        frames = frames_of(tmp_path / f"user-{user}.mp4")
        assert len(frames) == 3 * SLOTS
        likeness = [psnr(frames[-1][:120], source.reference(26, view)[..., 0]) for view in grid]
        assert grid[np.argmax(likeness)] == request


def test_pictures_come_only_from_what_arrived(scenario, sent):
    audience = Audience(scenario(), BYTES, None)
    nothing = audience.watch(0, 0, 2.0, {})
    wrong = audience.watch(0, 1, 2.0, arrive({2.0: sent[0][2.6]}))
    right = audience.watch(0, 2, 2.0, arrive({2.0: sent[0][2.0]}))
    assert nothing.psnr_db < 10 < wrong.psnr_db < right.psnr_db - 6
    assert nothing.stalls == 3


def test_playback_goes_on_through_five_percent_loss(scenario, sent):
    audience, rng = Audience(scenario(), BYTES, None), np.random.default_rng(0)
    clean, *lossy = (
        [audience.watch(slot, user, 2.2, arrive(sent[slot], 0.05 * bool(user), rng)) for slot in range(SLOTS)]
        for user in range(5)
    )
    assert sum(quality.stalls for run in lossy for quality in run) <= 2
    drop_db = np.mean([q.psnr_db for q in clean]) - np.mean([q.psnr_db for run in lossy for q in run])
    assert 1 < drop_db < 10


@pytest.mark.parametrize("request_view", [2.0, 2.2])
def test_any_loss_is_over_by_the_next_key_frame_and_plays_the_same_twice(scenario, sent, request_view):
    _, form = open_content(scenario(), BYTES)

    def play(arrivals):
        player = Player(form)
        return [p for slot, got in enumerate(arrivals) for p in player.play(slot, request_view, got)]

    clean = play([arrive(payloads) for payloads in sent])
    for seed in range(15):
        rng = np.random.default_rng(seed)
        losses = [*rng.choice([0, 0.05, 0.3, 0.7, 1, -1], 6), 0, 0, 0]
        arrivals = [{} if loss < 0 else arrive(sent[slot], loss, rng) for slot, loss in enumerate(losses)]
        first, second = play(arrivals), play(arrivals)
        assert np.array_equal(first[18:], clean[18:]), seed
        assert all(map(np.array_equal, first, second)), seed


def test_a_missed_slot_stalls_and_the_next_plays(scenario, sent):
    audience = Audience(scenario(), BYTES, None)
    seen = [audience.watch(slot, 0, 2.0, {} if slot in (1, 5) else arrive(sent[slot])) for slot in range(7)]
    assert [quality.stalls for quality in seen] == [0, 3, 0, 0, 0, 3, 0]
    assert min(quality.psnr_db for quality in seen) > 20


def test_a_movie_survives_a_crash_and_a_resumed_run(scenario, sent, tmp_path):
    crashed = Audience(scenario(), BYTES, tmp_path)
    for slot in range(12):
        crashed.watch(slot, 0, 2.0, arrive(sent[slot % SLOTS]))
    first = tmp_path / "user-0.mp4"
    assert len(frames_of(first)) == 30
    before = first.read_bytes()
    resumed = Audience(scenario(), BYTES, tmp_path)
    for slot in (4, 5, 6):
        last = resumed.watch(slot, 0, 2.0, arrive(sent[slot]))
    resumed.close()
    assert first.read_bytes() == before and last.psnr_db > 30
    assert len(frames_of(tmp_path / "user-0-part-2.mp4")) == 9
    crashed.close()


def test_a_movie_that_cannot_be_written_is_a_run_error(scenario, tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(RunError, match="cannot write"):
        Audience(scenario(), BYTES, tmp_path / "file").watch(0, 0, 2.0, {})
