"""Raw 8-bit YUV texture and depth, as MPEG's multi-view sequences come, with a camera description."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
from msgspec import Meta

from testbed.errors import InputError, RunError
from testbed.files import Settings, check_version, convert, read_toml
from testbed.scenario.content import Side
from testbed.video.picture import Disparity, Pixels, from_420
from testbed.video.source import Recording

VERSION = 1
_SPACING_TOLERANCE = 0.01


class Camera(Settings, frozen=True):
    """One rectified camera. Its lengths share a unit with `z_near` and `z_far`."""

    x: float
    texture: str
    depth: str | None = None
    principal_x_px: float = 0.0
    z_near: float | None = None
    z_far: float | None = None


class Rig(Settings, frozen=True):
    """The camera description."""

    version: int
    width: Side
    height: Side
    focal_px: Annotated[float, Meta(gt=0)]
    cameras: tuple[Camera, ...]
    z_near: float | None = None
    z_far: float | None = None
    depth_format: Literal["yuv420", "yuv400"] = "yuv420"


@dataclass(frozen=True)
class RawFile:
    """Frames of one size, end to end."""

    path: Path
    shape: tuple[int, int]

    def count(self) -> int:
        """Return how many frames the file holds, which must be a whole number."""
        frame_bytes = self.shape[0] * self.shape[1]
        try:
            with self.path.open("rb") as file:
                total = file.seek(0, 2)
        except OSError as error:
            raise InputError(
                f"cannot read {self.path}: {error.strerror}. Correct its name in the camera description."
            ) from error
        if total == 0 or total % frame_bytes:
            raise InputError(
                f"{self.path} has {total:,} bytes, which is not one or more frames of {frame_bytes:,}. Check "
                "width, height and depth_format in the camera description, and that the file is complete."
            )
        return total // frame_bytes

    def read(self, frame: int) -> Pixels:
        """Read one frame."""
        count = self.shape[0] * self.shape[1]
        try:
            return np.fromfile(self.path, np.uint8, count, offset=frame * count).reshape(self.shape)
        except (OSError, ValueError) as error:
            raise RunError(f"cannot read frame {frame} of {self.path} any more. Restore the file.") from error


@dataclass(frozen=True)
class Sequence(Recording):
    """Reads frames from disk as they are needed."""

    textures: dict[int, RawFile]
    depths: dict[int, RawFile]
    levels: dict[int, Disparity]  # (256,): the disparity of each depth value

    def texture(self, frame: int, camera: int) -> Pixels:
        return from_420(self.textures[camera].read(frame))

    def disparity(self, frame: int, camera: int) -> Disparity:
        return self.levels[camera][self.depths[camera].read(frame)[: self.size[1]]]


def read_sequence(path: Path, cameras: int) -> Sequence:
    """Read a camera description, and check it against the files that it names."""
    data = read_toml(path)
    check_version(data.setdefault("version", VERSION), VERSION, str(path))
    rig = convert(data, Rig, str(path))
    _check_cameras(rig, cameras, path)
    packed = (rig.height * 3 // 2, rig.width)
    depth_shape = packed if rig.depth_format == "yuv420" else (rig.height, rig.width)
    textures, depths, levels = {}, {}, {}
    for number, camera in enumerate(rig.cameras, 1):
        textures[number] = RawFile(path.parent / camera.texture, packed)
        if camera.depth is not None:
            depths[number] = RawFile(path.parent / camera.depth, depth_shape)
            levels[number] = _levels(rig, camera, f"{path}, camera {number}")
    frames = textures[1].count()
    for file in (*textures.values(), *depths.values()):
        if file.count() != frames:
            raise InputError(
                f"{file.path} holds {file.count()} frames, but {textures[1].path.name} holds {frames}. "
                "Give every texture and depth the same picture size and length, and check depth_format."
            )
    low = min(float(values[0]) for values in levels.values())
    high = max(float(values[-1]) for values in levels.values())
    return Sequence((rig.width, rig.height), frames, (low, high), tuple(depths), textures, depths, levels)


def _check_cameras(rig: Rig, cameras: int, path: Path) -> None:
    if len(rig.cameras) != cameras:
        raise InputError(
            f"{path} lists {len(rig.cameras)} cameras, but video.original_views is {cameras}. "
            "Make them equal."
        )
    if rig.cameras[0].depth is None or rig.cameras[-1].depth is None:
        raise InputError(f"{path}: the first and the last camera each need a depth file. Add its 'depth'.")
    gaps = np.diff([camera.x for camera in rig.cameras])
    if gaps.min() <= 0 or np.abs(gaps / gaps.mean() - 1).max() > _SPACING_TOLERANCE:
        raise InputError(
            f"{path}: the cameras' x values do not rise in even steps (the gaps are {gaps.round(6).tolist()}). "
            "List evenly spaced cameras, from left to right."
        )
    shifts = np.diff([camera.principal_x_px for camera in rig.cameras])
    if np.ptp(shifts) > 0.5:
        raise InputError(
            f"{path}: principal_x_px must change by the same step from each camera to the next. "
            "Give it for every camera, or for none."
        )


def _levels(rig: Rig, camera: Camera, where: str) -> Disparity:
    """MPEG's depth is linear in 1/z, from z_far at 0 to z_near at 255."""
    near = rig.z_near if camera.z_near is None else camera.z_near
    far = rig.z_far if camera.z_far is None else camera.z_far
    # Some sequences look down the negative z axis.
    if near is None or far is None or near * far <= 0 or abs(near) >= abs(far):
        raise InputError(f"{where}: z_near is {near} and z_far is {far}. Give both, with 0 < z_near < z_far.")
    first, last, gaps = rig.cameras[0], rig.cameras[-1], len(rig.cameras) - 1
    inverse_z = np.linspace(1 / abs(far), 1 / abs(near), 256)
    levels = (
        rig.focal_px * (last.x - first.x) * inverse_z - last.principal_x_px + first.principal_x_px
    ) / gaps
    if not np.abs(levels).max() < rig.width:
        raise InputError(
            f"{where}: a point would move by {np.abs(levels).max():.0f} pixels from one camera to the next, "
            "which is out of the picture. Give x, z_near and z_far in one unit, and focal_px in pixels."
        )
    return levels.astype(np.float32)
