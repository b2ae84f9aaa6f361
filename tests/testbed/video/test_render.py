import json
import subprocess
import sys

import numpy as np
import pytest
from PIL import Image

from testbed.video import synthesize
from testbed.video.paint import blend
from testbed.video.render import render, render_texture
from testbed.video.warp import HOLE, fill_unknown, warp


@pytest.mark.parametrize("name", ["Art", "Books"])
def test_real_scenes_beat_the_plain_warp(shared, psnr, name):
    folder = shared / "data" / "scenes"
    reference = json.loads((folder / "reference.json").read_text())["scenes"][name]["views"]
    views = {i: np.asarray(Image.open(folder / name / f"view{i}.png")) for i in range(1, 6)}
    maps = [np.asarray(Image.open(folder / name / f"disp{i}.png")) for i in (1, 5)]
    left, right = (np.where(values > 0, values / 2, np.nan) for values in maps)
    for i in (2, 3, 4):
        ours = psnr(synthesize(views[1], left, views[5], right, (i - 1) / 4), views[i])
        assert ours > reference[f"view{i}"]["dibr_subpixel_psnr_rgb"] + 2


@pytest.mark.parametrize("disparity", [-5.5, 0, 7.3, 12])
def test_a_plane_moves_by_a_fraction_of_a_pixel(disparity):
    def picture(position):
        x = np.arange(96) + position * disparity
        row = 128 + 100 * np.sin(x[:, None] * [0.2, 0.3, 0.4])
        return np.rint(np.tile(row, (8, 1, 1))).astype(np.uint8)

    flat = np.full((8, 96), disparity)
    seen = synthesize(picture(0), flat, picture(1), flat, 0.37)
    assert np.abs(seen.astype(int) - picture(0.37))[:, 10:-10].max() <= 3


def test_the_nearer_thing_hides_the_farther_and_each_side_fills_the_others_gap():
    def camera(position):
        image, disparity = np.full((20, 100, 3), 40, np.uint8), np.zeros((20, 100))
        box = np.s_[:, 50 - round(20 * position) : 70 - round(20 * position)]
        image[box], disparity[box] = 220, 20
        return image, disparity

    seen = synthesize(*camera(0), *camera(1), 0.5)
    assert (seen[:, 42:58] == 220).all()
    assert (seen[:, :38] == 40).all() and (seen[:, 62:] == 40).all()


def test_holes_take_the_background(scene, psnr):
    only = scene.exact(0, 2)
    view, exact = render(only, only, 2.6), scene.exact(0, 2.6)
    assert psnr(view.texture, exact.texture) > psnr(only.texture, exact.texture) + 10
    assert np.mean(view.disparity > exact.disparity + 1) < 0.01


def test_a_rendered_view_carries_depth_to_render_from(scene, psnr):
    left = render(scene.exact(4, 1), scene.exact(4, 2), 1.6)
    right = render(scene.exact(4, 2), scene.exact(4, 3), 2.8)
    assert np.mean(np.abs(left.disparity - scene.exact(4, 1.6).disparity) < 0.5) > 0.98
    assert psnr(render_texture(left, right, 2.2), scene.exact(4, 2.2).texture) > 39


def test_warp_agrees_with_a_plain_version():
    rng = np.random.default_rng(0)
    for offset in (-0.7, 0.3, 1.9):
        row = np.repeat(rng.uniform(0, 20, 12), 8) + rng.uniform(0, 0.3, 96)
        plain, at = np.full(96, HOLE), np.arange(96) - offset * row
        joined = np.r_[False, np.abs(np.diff(row)) <= 1, False]
        for x in range(96):
            start = at[x] if joined[x] else at[x] - 0.125
            stop, last = (at[x + 1], row[x + 1]) if joined[x + 1] else (at[x] + 0.125, row[x])
            for target in (t for t in range(96) if start <= t < stop):
                plain[target] = max(plain[target], np.interp(target, [at[x], stop], [row[x], last]))
        given = row[None].astype(np.float32)
        ours = warp(given, np.float32(offset), np.float32(1), np.empty_like(given))
        np.testing.assert_allclose(ours[0], plain, atol=1e-3)


def test_blend_agrees_with_plain_cubic_convolution():
    rng = np.random.default_rng(1)
    textures = tuple(rng.integers(0, 256, (2, 1, 50, 3), np.uint8))
    maps = tuple(rng.uniform(0, 8, (2, 1, 50)).astype(np.float32))
    offsets, sides = (np.float32(0.3), np.float32(-0.7)), []
    for texture, values, offset in zip(textures, maps, offsets, strict=True):
        d = np.abs(np.clip(np.arange(50) + offset * values[0], 0, 49)[:, None] - np.arange(-2, 52))
        kernel = np.select([d < 1, d < 2], [1.25 * d**3 - 2.25 * d**2 + 1, -0.75 * (d - 1) * (d - 2) ** 2])
        sides.append(kernel @ np.pad(texture[0], ((2, 2), (0, 0)), "edge"))
    gap = (maps[1] - maps[0]).T
    share = np.select([gap < -3, gap > 3], [0, 1], 0.3)
    plain = np.clip(sides[0] * (1 - share) + sides[1] * share, 0, 255)
    assert np.abs(blend(textures, maps, offsets, 0.3, np.float32(3))[0] - plain).max() < 0.51


def test_unknown_disparity_comes_from_the_farther_side():
    nan = np.nan
    values = np.array([[nan, 9, nan, np.inf, 2, nan], [nan] * 6, [5] * 6])
    assert fill_unknown(values).tolist() == [[9, 9, 2, 2, 2, 2], [5, 5, 2, 2, 2, 2], [5] * 6]


def test_any_disparity_keeps_a_plain_colour_and_leaves_the_input_alone():
    rng = np.random.default_rng(2)
    for _ in range(300):
        shape = tuple(rng.integers(1, 24, 2))
        image = np.broadcast_to(rng.integers(0, 256, 3, np.uint8), (*shape, 3))
        maps = rng.normal(0, 10.0 ** rng.integers(-1, 9), (2, *shape)).astype(np.float32)
        maps[rng.random(maps.shape) < rng.choice([0, 0.3, 1])] = rng.choice([np.nan, np.inf, -np.inf])
        before = maps.copy()
        seen = synthesize(image, maps[0], image, maps[1], rng.random())
        assert seen.dtype == np.uint8 and np.array_equal(seen, image)
        np.testing.assert_array_equal(maps, before)


def test_the_ends_are_the_cameras(scene):
    left, right = scene.exact(0, 1), scene.exact(0, 2)
    for position, view in enumerate((left, right)):
        seen = synthesize(left.texture, left.disparity, right.texture, right.disparity, position)
        assert np.array_equal(seen, view.texture) and not np.shares_memory(seen, view.texture)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"position": 1.2}, "from 0"),
        ({"position": np.nan}, "from 0"),
        ({"position": "0.5"}, "from 0"),
        ({"left": np.zeros((4, 6, 3))}, "left is float64"),
        ({"right": np.zeros((4, 6), np.uint8)}, "RGB uint8"),
        ({"left_disparity": np.zeros((6, 4))}, "left_disparity"),
        ({"right": np.zeros((5, 6, 3), np.uint8), "right_disparity": np.zeros((5, 6))}, "one size"),
    ],
)
def test_bad_input_is_named(change, message):
    image, flat = np.zeros((4, 6, 3), np.uint8), np.zeros((4, 6))
    good = {"left": image, "left_disparity": flat, "right": image, "right_disparity": flat, "position": 0.5}
    with pytest.raises(ValueError, match=message):
        synthesize(**good | change)


def test_rendering_needs_no_video_extra():
    code = (
        "import sys; sys.modules['av'] = sys.modules['PIL'] = None\n"
        "from testbed.video import synthesize, feed\n"
        "from testbed.scenario import load_scenario\n"
        "feed.check_content(load_scenario(None, ['content.source=scene', 'content.width=64']))"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=300)
    assert "InputError" in done.stderr and 'pip install ".[video]"' in done.stderr
