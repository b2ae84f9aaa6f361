"""H.264 through PyAV, a slot at a time, with no frame held back at either end."""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from testbed.errors import require
from testbed.video.content import Format
from testbed.video.packets import PARAMETERS, START, Packet, split_units
from testbed.video.picture import Disparity, Pixels
from testbed.video.warp import fill_unknown

_SEI = 6
# Past this quality, more bits show nothing and only slow both ends.
_BEST_CRF = "12"


def video_frame(planes: Pixels) -> Any:
    """Wrap planar 4:2:0, (height * 3 / 2, width), for PyAV."""
    return require("av", "video").VideoFrame.from_ndarray(planes, format="yuv420p")


def frame_rate(form: Format) -> Fraction:
    """Return the frame rate as FFmpeg wants it."""
    return Fraction(form.settings.frame_rate_hz).limit_denominator(1001)


def depth_planes(disparity: Disparity, form: Format) -> Pixels:
    """Quantise disparity (height, width) to a grey 4:2:0 picture over the source's range."""
    low, step = _depth_scale(form)
    height, width = disparity.shape
    planes = np.full((height * 3 // 2, width), 128, np.uint8)
    planes[:height] = np.clip((fill_unknown(disparity) - low) / step + 0.5, 0, 255)
    return planes


def depth_disparity(planes: Pixels, form: Format) -> Disparity:
    """Undo `depth_planes`."""
    low, step = _depth_scale(form)
    return planes[: form.size[1]].astype(np.float32) * step + low


def _depth_scale(form: Format) -> tuple[np.float32, np.float32]:
    low, high = form.disparity_range_px
    # Steps finer than a sixteenth of a pixel would spend bits on what no warp can show.
    return np.float32(low), np.float32(max((high - low) / 255, 1 / 16))


class Encoder:
    """One stream from a key frame on. The same pictures always give the same bytes."""

    def __init__(self, form: Format, stream: int, slot_bytes: float) -> None:
        self._stream, self._count = stream, 0
        context = self._context = require("av", "video").CodecContext.create("libx264", "w")
        context.width, context.height = form.size
        context.pix_fmt, context.thread_count = "yuv420p", 1
        context.framerate, context.time_base = frame_rate(form), 1 / frame_rate(form)
        # A slot can hold a full buffer and what flows in between its first frame and its last.
        frames = len(form.frames(0))
        frame_kbit = 8e-3 * slot_bytes / (frames + (frames > 1) * 0.75)
        buffer_kbit = 8e-3 * slot_bytes - (frames - 1) * frame_kbit
        parameters = {
            "keyint": "infinite",
            "scenecut": 0,
            "vbv-maxrate": max(1, int(frame_kbit * form.settings.frame_rate_hz)),
            "vbv-bufsize": max(1, int(buffer_kbit)),
            "vbv-init": 1.0,
            "slice-max-size": form.settings.slice_bytes,
            "cpu-independent": 1,
        }
        context.options = {
            "preset": "veryfast",
            "tune": "zerolatency,psnr",
            "crf": _BEST_CRF,
            "flags": "+global_header",
            "x264-params": ":".join(f"{name}={value}" for name, value in parameters.items()),
        }
        context.open()
        self.parameter_sets = self._packets(context.extradata, PARAMETERS)

    def encode(self, pictures: Sequence[Pixels]) -> list[Packet]:
        """Code one slot's 4:2:0 pictures as slices."""
        packets = []
        for index, planes in enumerate(pictures):
            frame = video_frame(planes)
            frame.pts = self._count
            self._count += 1
            packets += self._packets(b"".join(map(bytes, self._context.encode(frame))), index)
        return packets

    def _packets(self, data: bytes, frame: int) -> list[Packet]:
        return [Packet(self._stream, frame, unit) for unit in split_units(data) if unit[0] & 0x1F != _SEI]


class Decoder:
    """One stream of one view. FFmpeg conceals missing slices from their neighbours and the last picture."""

    def __init__(self, form: Format, stream: int) -> None:
        self._av, self._size, self._stream = require("av", "video"), form.size, stream
        self._context = self._av.CodecContext.create("h264", "r")
        # With slice threads, FFmpeg turns concealment off.
        self._context.thread_count = 1
        self._context.options = {"flags": "+low_delay", "ec": "guess_mvs+deblock+favor_inter"}
        self._parameter_sets: dict[int, bytes] = {}

    def decode(self, packets: Sequence[Packet], frames: int) -> list[Pixels | None]:
        """Return one slot's 4:2:0 pictures, with None for each that could not be made."""
        slices: list[list[bytes]] = [[] for _ in range(frames)]
        for packet in packets:
            if packet.stream == self._stream and packet.frame == PARAMETERS:
                self._parameter_sets[packet.unit[0] & 0x1F] = packet.unit
            elif packet.stream == self._stream and packet.frame < frames:
                slices[packet.frame].append(packet.unit)
        return [self._picture(units) if units else None for units in slices]

    def _picture(self, slices: list[bytes]) -> Pixels | None:
        units = [unit for _, unit in sorted(self._parameter_sets.items())] + slices
        try:
            frames = self._context.decode(self._av.Packet(START + START.join(units)))
        except self._av.FFmpegError:
            return None
        if not frames or (frames[-1].width, frames[-1].height) != self._size:
            return None
        return np.array(frames[-1].to_ndarray(format="yuv420p"), np.uint8)
