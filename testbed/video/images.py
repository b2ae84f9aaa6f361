"""A folder of still pictures: view1 to viewV, with disparity maps disp1 and dispV at least."""

from __future__ import annotations

import re
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from testbed.errors import InputError, require
from testbed.video.picture import Disparity, Pixels, from_rgb
from testbed.video.source import Recording, Size, check_size

_NAME = re.compile(r"(view|disp)0*(\d+)\.(png|jpe?g|bmp|tiff?|webp|p[pgnf]m)", re.IGNORECASE)


@dataclass(frozen=True)
class Stills(Recording):
    """One frame from each camera, held in memory."""

    textures: dict[int, Pixels]
    disparities: dict[int, Disparity]

    def texture(self, frame: int, camera: int) -> Pixels:
        return self.textures[camera]

    def disparity(self, frame: int, camera: int) -> Disparity:
        return self.disparities[camera]


def read_images(folder: Path, cameras: int, disparity_scale: float) -> Stills:
    """Read and check a folder. A map's value over `disparity_scale` is pixels from view 1 to view V."""
    files = _find(folder, cameras)
    images = {key: _open(path) for key, path in files.items()}
    size: Size = images["view", 1].size
    for key, image in images.items():
        if image.size != size:
            raise InputError(
                f"{files[key]} is {image.width}×{image.height}, but {files['view', 1].name} is "
                f"{size[0]}×{size[1]}. Give every view and disparity map the same size."
            )
    textures = {camera: _texture(image) for (kind, camera), image in images.items() if kind == "view"}
    maps = {
        camera: _values(image, files[kind, camera]) / np.float32(disparity_scale * (cameras - 1))
        for (kind, camera), image in images.items()
        if kind == "disp"
    }
    low = min(float(np.nanmin(values)) for values in maps.values())
    high = max(float(np.nanmax(values)) for values in maps.values())
    if high >= size[0]:
        raise InputError(
            f"the maps in {folder} move a point by {high:.0f} pixels from one view to the next, which is "
            "out of the picture. Set content.disparity_scale to the maps' value for one pixel."
        )
    return Stills(size, 1, (low, high), tuple(maps), textures, maps)


def _find(folder: Path, cameras: int) -> dict[tuple[str, int], Path]:
    try:
        paths = sorted(folder.iterdir())
    except OSError as error:
        raise InputError(
            f"cannot list {folder}: {error.strerror}. Set content.path to a folder of pictures."
        ) from error
    files: dict[tuple[str, int], Path] = {}
    for path in paths:
        if (name := _NAME.fullmatch(path.name)) and 1 <= int(name[2]) <= cameras:
            other = files.setdefault((name[1].lower(), int(name[2])), path)
            if other != path:
                raise InputError(f"{folder} holds both {other.name} and {path.name}. Remove one.")
    needed = [*(("view", camera) for camera in range(1, cameras + 1)), ("disp", 1), ("disp", cameras)]
    if missing := [f"{kind}{camera}.png" for kind, camera in needed if (kind, camera) not in files]:
        raise InputError(
            f"{folder} lacks {', '.join(missing)}. It needs view1 to view{cameras} and disparity maps for "
            "the first and last: add them, or set video.original_views to the number of cameras."
        )
    return files


def _open(path: Path) -> Any:
    pillow = require("PIL.Image", "video")
    try:
        with warnings.catch_warnings(action="ignore"), pillow.open(path) as image:
            check_size(image.size, path)
            return image.copy()
    except InputError:
        raise
    except (OSError, ValueError, SyntaxError, pillow.DecompressionBombError) as error:
        raise InputError(f"{path} is not a readable picture ({error}). Save it again as PNG.") from error


def _texture(image: Any) -> Pixels:
    # Pillow clips 16-bit grey where it should scale it.
    deep = image.mode.startswith("I")
    rgb = np.dstack([np.asarray(image) / 257] * 3) if deep else np.asarray(image.convert("RGB"))
    return np.rint(from_rgb(np.clip(rgb, 0, 255))).astype(np.uint8)


def _values(image: Any, path: Path) -> Disparity:
    if image.mode[0] in "IF":
        values = np.array(image, np.float32)
    else:
        rgb = np.asarray(image.convert("RGB"))
        if (rgb != rgb[..., :1]).any():
            raise InputError(f"{path} is in colour. Save the disparities as grey levels, with 0 for unknown.")
        values = rgb[..., 0].astype(np.float32)
    known = np.isfinite(values) & (values > 0)
    if not known.any():
        raise InputError(f"{path} holds no disparity: every value is 0, or unknown. Check the file.")
    values[~known] = np.nan
    return values
