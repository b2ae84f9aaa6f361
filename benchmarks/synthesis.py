"""The renderer's quality and speed on one core, beside a plain sub-pixel warp in numpy.

    python benchmarks/synthesis.py [FOLDER...]

Each folder holds view1.png to view5.png, disp1.png and disp5.png (twice the disparity; 0 is unknown), like the
half-size Middlebury scenes. Without one, the built-in scene stands in.
"""

import sys
import time
from pathlib import Path

import numpy as np
from PIL import Image

from testbed.video import synthesize
from testbed.video.scene import Scene

SIZE = (1024, 768)
TARGET_HZ, TARGET_GAIN_DB = 30, 1.0


def from_background(values, known):
    """Return for each pixel the column of the farther known pixel beside it in its row."""
    width = known.shape[1]
    columns = np.arange(width)
    before = np.maximum.accumulate(np.where(known, columns, 0), axis=1)
    after = np.minimum.accumulate(np.where(known, columns, width - 1)[:, ::-1], axis=1)[:, ::-1]
    far = np.where(known, values, np.inf)
    return np.where(np.take_along_axis(far, before, 1) <= np.take_along_axis(far, after, 1), before, after)


def plain_side(image, disparity, offset):
    height, width = disparity.shape
    rows, columns = np.indices((height, width))
    disparity = disparity[rows, from_background(disparity, np.isfinite(disparity))]
    targets = np.floor(columns - offset * np.nan_to_num(disparity) + 0.5).astype(int)
    inside = (targets >= 0) & (targets < width)
    warped = np.full(height * width, -9, np.float32)
    np.fmax.at(warped, (rows * width + targets)[inside], disparity[inside])
    warped = warped.reshape(height, width)
    source = np.clip(columns + offset * warped, 0, width - 1.001)
    whole, part = source.astype(int), (source % 1)[..., None]
    return image[rows, whole] * (1 - part) + image[rows, whole + 1] * part, warped


def plain_warp(left, left_disparity, right, right_disparity, position):
    """The peer: a z-buffer, linear interpolation, blending, and holes filled along the row."""
    first, near_first = plain_side(left, left_disparity, position)
    second, near_second = plain_side(right, right_disparity, position - 1)
    share = np.where(np.abs(near_first - near_second) <= 1, position, near_second > near_first)[..., None]
    picture, disparity = first * (1 - share) + second * share, np.maximum(near_first, near_second)
    columns = from_background(disparity, disparity >= 0)
    return np.rint(np.take_along_axis(picture, columns[..., None], 1)).astype(np.uint8)


def load(folder):
    if folder is None:
        scene = Scene(SIZE, 5, 30)
        views = [scene.exact(0, camera) for camera in range(1, 6)]
        return [view.texture for view in views], [4 * views[0].disparity, 4 * views[4].disparity]
    images = [np.array(Image.open(folder / f"view{camera}.png").convert("RGB")) for camera in range(1, 6)]
    maps = [np.array(Image.open(folder / f"disp{camera}.png").convert("L"), np.float32) for camera in (1, 5)]
    return images, [np.where(values > 0, values / 2, np.nan) for values in maps]


def mean_psnr_db(renderer, images, maps):
    views = [renderer(images[0], maps[0], images[4], maps[1], index / 4) for index in (1, 2, 3)]
    errors = np.mean(np.square(np.array(views, float) - images[1:4]), axis=(1, 2, 3))
    return np.mean(10 * np.log10(255**2 / errors))


def frame_s(renderer, images, maps, repeats):
    scale = np.float32(SIZE[0] / images[0].shape[1])
    left, right = (np.array(Image.fromarray(images[index]).resize(SIZE)) for index in (0, 4))
    first, second = (
        scale * np.array(Image.fromarray(m).resize(SIZE, Image.Resampling.NEAREST)) for m in maps
    )
    times = []
    for position in np.linspace(0.2, 0.8, repeats):
        start = time.process_time()
        renderer(left, first, right, second, position)
        times.append(time.process_time() - start)
    return np.median(times)


def main():
    gains, rates = [], []
    print(f"{'scene':12}{'PSNR dB':>9}{'plain dB':>10}{'frames/s at 1024×768':>22}{'times the plain':>17}")
    for folder in [Path(name) for name in sys.argv[1:]] or [None]:
        scene = load(folder)
        ours_db, plain_db = mean_psnr_db(synthesize, *scene), mean_psnr_db(plain_warp, *scene)
        ours_s, plain_s = frame_s(synthesize, *scene, 21), frame_s(plain_warp, *scene, 1)
        name = folder.name if folder else "built-in"
        print(f"{name:12}{ours_db:9.2f}{plain_db:10.2f}{1 / ours_s:22.1f}{plain_s / ours_s:17.1f}")
        gains.append(ours_db - plain_db)
        rates.append(1 / ours_s)
    print(f"Mean gain {np.mean(gains):.2f} dB (target {TARGET_GAIN_DB}), least {min(gains):.2f} dB")
    print(f"Slowest {min(rates):.1f} frames/s (target {TARGET_HZ})")
    return int(np.mean(gains) < TARGET_GAIN_DB or min(rates) < TARGET_HZ)


if __name__ == "__main__":
    sys.exit(main())
