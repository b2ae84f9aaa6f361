import numpy as np
import pytest
from PIL import Image

from testbed.errors import InputError
from testbed.video.content import open_content
from testbed.video.feed import check_content
from testbed.video.picture import to_420
from testbed.video.scene import Scene

SMALL = Scene((96, 72), 3, 30)
THREE = {"video.original_views": 3, "video.requests": [1.4]}
# Disparity is 100 * 5 / z - 1: from 0 at z_far to 7.2 at z_near, the small scene's range.
RIG = f"""version = 1
width = 96
height = 72
focal_px = 100.0
z_near = {500 / 8.2}
z_far = 500.0
""" + "".join(
    f'[[cameras]]\nx = {5.0 * i}\nprincipal_x_px = {47.0 + i}\ntexture = "t{i}.yuv"\n'
    + (f'depth = "d{i}.yuv"\n' if i != 2 else "")
    for i in (1, 2, 3)
)


@pytest.fixture
def images(tmp_path, scenario):
    for camera in (1, 2, 3):
        view = SMALL.exact(0, camera)
        Image.fromarray(view.texture).save(tmp_path / f"view{camera}.png")
        if camera != 2:
            values = np.rint(2 * 256 * view.disparity + 1).astype(np.uint16)
            Image.fromarray(values).save(tmp_path / f"disp{camera}.png")
    return scenario(THREE, source="images", path=str(tmp_path), width=None, disparity_scale=256)


@pytest.fixture
def sequence(tmp_path, scenario):
    for camera in (1, 2, 3):
        views = [SMALL.exact(10 * frame, camera) for frame in range(4)]
        np.array([to_420(view.texture) for view in views]).tofile(tmp_path / f"t{camera}.yuv")
        depth = np.full((4, 108, 96), 128, np.uint8)
        depth[:, :72] = [np.rint(view.disparity * 255 / 7.2) for view in views]
        depth.tofile(tmp_path / f"d{camera}.yuv")
    (tmp_path / "rig.toml").write_text(RIG)
    return scenario(THREE, source="yuv", path=str(tmp_path / "rig.toml"), width=None)


def test_the_scene_moves_and_its_depth_explains_its_parallax(scene, psnr):
    left, right = scene.exact(7, 2), scene.exact(7, 3)
    columns = np.arange(320)
    moved = [
        np.interp(columns - d, columns, row)
        for d, row in zip(left.disparity, right.texture[..., 0], strict=True)
    ]
    assert np.median(np.abs(np.array(moved) - left.texture[..., 0])) < 0.5
    assert psnr(left.texture, right.texture) < 28
    assert psnr(left.texture, scene.exact(22, 2).texture) < 28
    assert all(scene.exact(0, edge).texture[..., 0].min() > 16 for edge in (1, 5))


def test_the_server_renders_and_does_not_peek(scene, psnr):
    assert 39 < psnr(scene.served(0, 2.4).texture, scene.reference(0, 2.4)) < 60


@pytest.mark.parametrize(
    ("payload_bytes", "size"), [(232_375, (640, 480)), (4648, (320, 240)), (900, (160, 120))]
)
def test_the_size_follows_the_rate(scenario, payload_bytes, size):
    assert open_content(scenario(width=None), payload_bytes)[1].size == size


def test_images_give_depth_to_cameras_without_it(images):
    source, _ = open_content(images, 5000)
    assert np.abs(source.original(0, 1).disparity - SMALL.exact(0, 1).disparity).max() < 0.01
    assert np.mean(np.abs(source.original(9, 2).disparity - SMALL.exact(0, 2).disparity) < 0.3) > 0.95
    check_content(images)


def test_real_images_are_scaled_with_their_disparity(shared, scenario, psnr):
    settings = scenario(source="images", path=str(shared / "data/scenes/Art"), width=None)
    assert open_content(settings, 232_375)[1].size == (694, 554)
    source, form = open_content(settings, 4648)
    assert form.size == (346, 276)
    assert psnr(source.served(0, 2.99).texture, source.original(0, 3).texture) > 38


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("view2.png", None, "lacks view2.png"),
        ("disp3.png", None, "lacks disp3.png"),
        ("view3.png", np.ones((72, 90, 3)), "view3.png is 90×72, but view1.png is 96×72"),
        ("disp1.png", np.ones((36, 48)), "disp1.png is 48×36"),
        ("disp1.png", np.zeros((72, 96)), "holds no disparity"),
        ("disp1.png", np.ones((72, 96, 3)) * [1, 2, 3], "in colour"),
        ("view1.png", np.ones((40, 5000)), "4096 pixels a side"),
        ("view1.png", b"\x89PNG\r\n", "not a readable picture"),
        ("VIEW01.JPG", np.ones((72, 96)), "holds both"),
    ],
)
def test_a_faulty_folder_is_explained(images, tmp_path, name, content, message):
    if content is None:
        (tmp_path / name).unlink()
    elif isinstance(content, bytes):
        (tmp_path / name).write_bytes(content)
    else:
        Image.fromarray(content.astype(np.uint8)).save(tmp_path / name)
    with pytest.raises(InputError, match=message):
        check_content(images)


@pytest.mark.parametrize("depth_format", ["yuv420", "yuv400"])
def test_a_sequence_gives_back_its_frames_in_a_loop(sequence, tmp_path, psnr, depth_format):
    if depth_format == "yuv400":
        for path in tmp_path.glob("d?.yuv"):
            np.fromfile(path, np.uint8).reshape(4, 108, 96)[:, :72].tofile(path)
        (tmp_path / "rig.toml").write_text(f'depth_format = "yuv400"\n{RIG}', "utf-16", newline="\r\n")
    source, _ = open_content(sequence, 5000)
    view, exact = source.original(6, 3), SMALL.exact(20, 3)
    assert np.array_equal(view.texture[..., 0], exact.texture[..., 0])
    assert np.abs(view.disparity - exact.disparity).max() < 0.02
    assert psnr(source.served(1, 2.4).texture[..., 0], SMALL.exact(10, 2.4).texture[..., 0]) > 34


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("version = 1", "version = 2", "Upgrade viewcast"),
        ("width = 96", "width = 100", "not one or more frames"),
        ("focal_px", "focal", "Did you mean 'focal_px'"),
        ("t2.yuv", "gone.yuv", "cannot read .*gone.yuv"),
        ('depth = "d3.yuv"', "", "need a depth file"),
        ("x = 10.0", "x = 12.0", "even steps"),
        ("principal_x_px = 49.0", "", "principal_x_px"),
        ("z_far = 500.0", "z_far = 5.0", "z_near < z_far"),
        ("z_far = 500.0", "", "Give both"),
        ("focal_px = 100.0", "focal_px = 1e5", "in one unit"),
        ("version = 1", 'depth_format = "yuv400"', "d1.yuv holds 6 frames, but t1.yuv holds 4"),
        ('d3.yuv"', 'd3.yuv"\n[[cameras]]\nx = 20\ntexture = "t1.yuv"', "lists 4 cameras"),
    ],
)
def test_a_faulty_description_is_explained(sequence, tmp_path, old, new, message):
    (tmp_path / "rig.toml").write_text(RIG.replace(old, new))
    with pytest.raises(InputError, match=message):
        check_content(sequence)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"content.source": "images"}, "Set content.path"),
        ({"content.source": "images", "content.path": "absent"}, "cannot list"),
        ({"content.path": "pictures"}, "Set content.source"),
        ({"content.source": "test-data", "content.path": "pictures"}, "Set content.source"),
        ({"content.frame_rate_hz": 5}, "0.5 frames"),
        ({"radio.airtime": 0.001}, "Raise radio.airtime"),
        ({"radio.airtime": 0.003, "content.width": 1280}, "do not fit"),
    ],
)
def test_an_impossible_scenario_is_refused_early(scenario, keys, message):
    with pytest.raises(InputError, match=message):
        check_content(scenario(keys))
