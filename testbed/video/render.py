"""Depth-image-based rendering between rectified cameras."""

from __future__ import annotations

from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from testbed.errors import InputError
from testbed.video.paint import blend, fill_holes, soften
from testbed.video.picture import Disparity, Pixels, View
from testbed.video.warp import HOLE, fill_unknown, warp, widen

# Steps in disparity, in pixels between the two cameras, that mark...
_RIM_PX = 1.0  # an outline whose rim belongs to the nearer thing
_SURFACE_PX = 3.0  # two surfaces, one of which may hide the other


def synthesize(
    left: ArrayLike, left_disparity: ArrayLike, right: ArrayLike, right_disparity: ArrayLike, position: float
) -> Pixels:
    """Render the view at `position`, from 0 (the left camera) to 1 (the right).

    `left` and `right` are RGB uint8, (height, width, 3), and so is the result. The disparities are
    (height, width), in pixels between the two pictures, with NaN where unknown: a point at x on the left
    is at x - d on the right. Raises ValueError for anything else.
    """
    if not isinstance(position, Real) or not 0 <= position <= 1:
        raise InputError(f"position is {position!r}. Give a number from 0 (left) to 1 (right).")
    first, second = _view("left", 0, left, left_disparity), _view("right", 1, right, right_disparity)
    if first.texture.shape != second.texture.shape:
        raise InputError(f"left is {first.texture.shape} and right is {second.texture.shape}. Give one size.")
    if position in (0, 1):
        return (second if position else first).texture.copy()
    return render_texture(first, second, float(position))


def render_texture(left: View, right: View, position: float) -> Pixels:
    """Render the picture at `position`. To render from one side only, pass that view twice."""
    return _render(left, right, position)[0]


def render(left: View, right: View, position: float) -> View:
    """Render a view with its own depth, from which others can be rendered in turn."""
    texture, disparity = _render(left, right, position)
    # Give the rims back, or the next rendering would widen them a second time.
    return View(position, texture, -widen(-disparity, _step(_RIM_PX, left, right, position), disparity))


def warp_disparity(left: View, right: View, position: float) -> Disparity:
    """Return the map at `position`, with NaN where neither side sees."""
    step = _step(_SURFACE_PX, left, right, position)
    maps = [
        warp(
            fill_unknown(view.disparity),
            np.float32(position - view.position),
            step,
            np.empty_like(view.disparity),
        )
        for view in (left, right)
    ]
    nearest = np.maximum(*maps)
    return np.where(nearest == HOLE, np.float32("nan"), nearest)


def _render(left: View, right: View, position: float) -> tuple[Pixels, Disparity]:
    rim, surface = (_step(pixels, left, right, position) for pixels in (_RIM_PX, _SURFACE_PX))
    offsets = (np.float32(position - left.position), np.float32(position - right.position))
    # One large block, which malloc keeps between frames; separate maps would be paged in afresh each time.
    wide, first, second = np.empty((3, *left.disparity.shape), np.float32)
    warped = (
        warp(widen(fill_unknown(left.disparity), rim, wide), offsets[0], surface, first),
        warp(widen(fill_unknown(right.disparity), rim, wide), offsets[1], surface, second),
    )
    span = right.position - left.position
    right_share = min(max((position - left.position) / span, 0.0), 1.0) if span else 0.0
    picture = blend((left.texture, right.texture), warped, offsets, right_share, surface)
    disparity = np.maximum(first, second, out=wide)
    fill_holes(picture, disparity, surface)
    soften(picture, disparity, surface)
    return picture, disparity


def _step(pixels: float, left: View, right: View, position: float) -> np.float32:
    """Convert pixels across the whole rendering to pixels for each unit of position."""
    return np.float32(pixels / max(np.ptp([left.position, right.position, position]), 1e-6))


def _view(name: str, position: float, image: ArrayLike, disparity: ArrayLike) -> View:
    texture, values = np.asarray(image), np.asarray(disparity)
    if texture.dtype != np.uint8 or texture.ndim != 3 or texture.shape[2] != 3 or not texture.size:
        raise InputError(f"{name} is {texture.dtype} {texture.shape}. Give RGB uint8, (height, width, 3).")
    if values.dtype.kind not in "fiu" or values.shape != texture.shape[:2]:
        raise InputError(
            f"{name}_disparity is {values.dtype} {values.shape}. Give one number for each pixel of {name}, "
            f"{texture.shape[:2]}."
        )
    return View(
        position, np.require(texture, np.uint8, ("C", "W")), np.require(values, np.float32, ("C", "W"))
    )
