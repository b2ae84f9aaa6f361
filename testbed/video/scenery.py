"""Paints the layers of the built-in scene: balloons over a valley. Lengths are in picture heights."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from testbed.video.picture import from_rgb

Field = NDArray[np.float64]
Colour = tuple[float, float, float]

HORIZON = 0.68
# How far the strips reach past the picture on each side, so that every camera sees them whole.
MARGIN = 0.15


@dataclass(frozen=True)
class Layer:
    """A flat cut-out that stands in the scene and sways."""

    planes: NDArray[np.float32]  # (4, rows, columns): Y, Cb, Cr times opacity, then opacity
    nearness: NDArray[np.float32]  # (rows,): 0 at infinity, 1 at the nearest
    left: float
    top: float
    sway: tuple[float, float] = (0.0, 0.0)
    period_s: float = 1.0


class Painter:
    """Makes layers at one resolution. Shapes do not depend on it."""

    def __init__(self, height_px: int, aspect: float, rng: np.random.Generator) -> None:
        self._px, self._aspect, self._rng = height_px, aspect, rng

    def layers(self) -> list[Layer]:
        """Return the whole scene, farthest first."""
        wide = self._aspect
        clouds = [(0.18, 0.08, 0.50), (0.62, 0.20, 0.62), (0.90, 0.04, 0.42)]
        far_trees = [(self._rng.uniform(-0.05, 1.05), HORIZON + 0.02 + 0.004 * row) for row in range(16)]
        trees = [*far_trees, (0.70, 0.84), (0.17, 0.88), (0.93, 0.95), (0.06, 0.99)]
        things = [self._tree(x * wide, foot) for x, foot in trees] + [
            self._balloon(0.16 * wide, 0.24, 0.22, 7.0, ((250, 250, 245), (40, 150, 110))),
            self._balloon(0.80 * wide, 0.20, 0.38, 9.0, ((35, 90, 190), (245, 240, 225), (70, 180, 225))),
            self._balloon(0.60 * wide, 0.36, 0.55, 11.0, ((130, 50, 150), (250, 170, 60))),
            self._balloon(0.38 * wide, 0.14, 0.90, 8.0, ((220, 45, 40), (252, 200, 50), (245, 125, 35))),
        ]
        return [
            self._sky(),
            *(self._cloud(x * wide, top, length) for x, top, length in clouds),
            self._ridge(0.33, 0.22, 0.04, (112, 124, 168), snow=True),
            self._ridge(0.48, 0.14, 0.07, (72, 104, 132), snow=False),
            self._ridge(0.59, 0.08, 0.10, (52, 98, 84), snow=False),
            self._meadow(),
            *sorted(things, key=lambda layer: float(layer.nearness[0])),
        ]

    def _sky(self) -> Layer:
        x, y = self._strip(0.0, HORIZON)
        rgb = _mix((52, 112, 200), (255, 214, 170), (y / HORIZON) ** 1.6 + 0 * x)
        from_sun = np.hypot(x - 0.72 * self._aspect, y - 0.36)
        rgb = _mix(rgb, (255, 246, 214), 0.8 * np.exp(-from_sun / 0.12) + self._inside(0.035 - from_sun))
        return _layer(rgb, np.ones(rgb.shape[:2]), 0.0, -MARGIN, 0.0)

    def _cloud(self, centre: float, top: float, length: float) -> Layer:
        x, y = self._grid(-length / 2, length / 2, -0.08, 0.08)
        body = 1 - np.hypot(2 * x / length, y / 0.08)
        billows = self._noise(9 * x, 26 * y, 5)
        opacity = 0.9 * np.clip(3 * body * (billows + 0.55) - 0.25, 0, 1) * (body > 0)
        rgb = _mix((255, 253, 250), (226, 204, 206), 0.4 + 9 * y - 0.5 * billows)
        return _layer(rgb, opacity, 0.0, centre - length / 2, top, (0.2, 0.0), 70 * length)

    def _ridge(self, top: float, relief: float, nearness: float, colour: Colour, snow: bool) -> Layer:
        x, y = self._strip(top, HORIZON + 0.01)
        crest = top + relief * (0.1 + np.tanh(1.3 * np.abs(self._noise(2.6 * x, 0 * x, 6))))
        rock = self._noise(22 * x + 8 * y, 14 * y, 5)
        rgb = np.multiply.outer(1 + 0.22 * rock, colour)
        if snow:
            rgb = _mix(rgb, (246, 240, 244), 30 * (top + 0.085 - y) + 2.2 * rock)
        rgb = _mix(rgb, (214, 200, 190), 0.6 * (y - top) / (HORIZON - top) * (1 - 6 * nearness))
        return _layer(rgb, self._inside(y - crest), nearness, -MARGIN, top)

    def _meadow(self) -> Layer:
        x, y = self._strip(HORIZON, 1.02)
        nearness = _ground_nearness(y)
        across, away = (x - self._aspect / 2) / nearness, 1 / nearness
        rgb = _mix((62, 122, 48), (176, 184, 78), 0.5 + 0.9 * self._noise(2 * across, 3 * away, 4))
        rgb *= 1 + (0.3 * nearness * self._noise(70 * across, 50 * away, 2))[..., None]
        rgb = _mix(rgb, (252, 236, 150), 9 * (self._noise(60 * across, 110 * away, 1) - 0.8) * nearness)
        from_river = np.abs(across - 0.35 * np.sin(2.1 * away) + 0.25)
        water = _mix((70, 128, 186), (226, 220, 214), 0.8 - nearness + 0.3 * self._noise(9 * x, 150 * y, 2))
        rgb = _mix(rgb, water, self._inside((0.17 - from_river) * nearness / 2))
        return _layer(rgb, np.ones(rgb.shape[:2]), nearness[:, 0], -MARGIN, HORIZON)

    def _tree(self, centre: float, foot: float) -> Layer:
        nearness = float(_ground_nearness(np.array(foot)))
        tall = 0.40 * nearness
        x, y = self._grid(-0.3 * tall, 0.3 * tall, 0.0, tall)
        down, needles = y / tall, self._noise(40 * x / tall, 30 * y / tall, 2)
        half_width = tall * down * (0.17 + 0.10 * (6 * down % 1) + 0.025 * needles)
        crown = self._inside(np.minimum(half_width - np.abs(x), 0.88 * tall - y))
        trunk = self._inside(0.022 * tall - np.abs(x)) * (down > 0.5)
        green = _mix(
            (14, 52, 38), (84, 140, 62), 0.2 + 1.6 * x / tall + 0.35 * (6 * down % 1) + 0.3 * needles
        )
        rgb = _mix((78, 54, 38), green, crown + (down < 0.8))
        return _layer(rgb, np.maximum(crown, trunk), nearness, centre - 0.3 * tall, foot - tall)

    def _balloon(
        self, centre: float, top: float, nearness: float, period_s: float, colours: tuple[Colour, ...]
    ) -> Layer:
        radius = 0.16 * nearness
        x, y = self._grid(-1.1 * radius, 1.1 * radius, -1.1 * radius, 2.1 * radius)
        u, v = x / radius, y / radius
        # A sphere above, running into a cone below.
        half_width = np.where(v < 0.6, np.sqrt(np.clip(1 - v**2, 1e-6, 1)), np.maximum(1.25 - 0.75 * v, 1e-3))
        depth_inside = np.where(v < 0.75 * np.abs(u), 1 - np.hypot(u, v), 1 - 0.8 * np.abs(u) - 0.6 * v)
        envelope = self._inside(radius * np.minimum(depth_inside, 1.42 - v))
        longitude = np.arcsin(np.clip(u / half_width, -1, 1))
        gore = 3.8 * longitude + 12
        palette, index = np.array(colours, float), gore.astype(int)
        seam = self._inside(gore % 1 * radius * half_width / 3.8 - 1 / self._px)
        cloth = _mix(palette[(index - 1) % len(colours)], palette[index % len(colours)], seam)
        light = 0.5 + 0.42 * np.cos(longitude - 0.6) - 0.12 * v + 0.1 * np.sin(np.pi * (gore % 1))
        basket = self._inside(radius * np.minimum(0.15 - np.abs(u), 0.12 - np.abs(v - 1.84)))
        ropes = self._inside(radius * (0.012 - np.abs(np.abs(u) - 0.32 + 0.11 * v))) * (
            np.abs(v - 1.57) < 0.2
        )
        wicker = np.multiply.outer(1 + 0.2 * np.sin(70 * u) * np.sin(70 * v), (128, 86, 46))
        rgb = _mix(wicker, cloth * light[..., None], envelope + (v < 1.35))
        opacity = np.maximum(envelope, np.maximum(basket, ropes))
        sway = (0.2 * nearness, 0.07 * nearness)
        return _layer(rgb, opacity, nearness, centre - 1.1 * radius, top, sway, period_s)

    def _grid(self, left: float, right: float, top: float, bottom: float) -> tuple[Field, Field]:
        """Return x (1, columns) and y (rows, 1) of the pixels in a rectangle."""
        step = 1 / self._px
        return np.arange(left, right + step, step)[None, :], np.arange(top, bottom + step, step)[:, None]

    def _strip(self, top: float, bottom: float) -> tuple[Field, Field]:
        return self._grid(-MARGIN, self._aspect + MARGIN, top, bottom)

    def _inside(self, distance: Field) -> Field:
        """Turn the distance inside an outline into opacity, with an edge as soft as a lens's."""
        return np.clip(0.5 + distance * self._px / 1.5, 0, 1)

    def _noise(self, x: Field, y: Field, octaves: int) -> Field:
        """Return fractal value noise, mostly within ±1."""
        total = np.zeros(np.broadcast_shapes(x.shape, y.shape))
        for octave in range(octaves):
            knots = self._rng.uniform(-1, 1, (65, 65))
            knots[-1], knots[:, -1] = knots[0], np.append(knots[:-1, 0], knots[0, 0])
            (column, u), (row, v) = _cell(x * 2**octave), _cell(y * 2**octave)
            upper = knots[row, column] * (1 - u) + knots[row, column + 1] * u
            lower = knots[row + 1, column] * (1 - u) + knots[row + 1, column + 1] * u
            total += (upper * (1 - v) + lower * v) * 0.55**octave
        return total / (1 + 0.1 * (octaves - 1))


def _cell(coordinate: Field) -> tuple[NDArray[np.int64], Field]:
    whole = np.floor(coordinate)
    part = coordinate - whole
    return whole.astype(np.int64) % 64, part * part * (3 - 2 * part)


def _ground_nearness(y: Field) -> Field:
    return np.minimum(0.12 + 0.88 * (y - HORIZON) / (1 - HORIZON), 1)


def _mix(first: Colour | Field, second: Colour | Field, share: Field) -> Field:
    share = np.clip(share, 0, 1)[..., None]
    return np.asarray(first * (1 - share) + second * share)


def _layer(
    rgb: Field,
    opacity: Field,
    nearness: float | Field,
    left: float,
    top: float,
    sway: tuple[float, float] = (0.0, 0.0),
    period_s: float = 1.0,
) -> Layer:
    colour = np.moveaxis(from_rgb(np.clip(rgb, 0, 255)), -1, 0)
    planes = np.ascontiguousarray([*(colour * opacity), opacity], np.float32)
    return Layer(planes, np.full(len(opacity), nearness, np.float32), left, top, sway, period_s)
