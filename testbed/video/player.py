"""One user's player. It knows the format and the bytes that arrived, and never the source."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from testbed.video.codec import Decoder, depth_disparity
from testbed.video.content import Format
from testbed.video.packets import DEPTH, TEXTURE, unpack
from testbed.video.picture import Pixels, View, from_420
from testbed.video.render import render_texture

# For each view: its payload (bytes,), and which of those bytes passed their block's check.
Received = Mapping[float, tuple[NDArray[np.uint8], NDArray[np.bool_]]]
_Decoded = tuple[Pixels | None, Pixels | None]  # texture and depth, in 4:2:0


class Player:
    """Decodes one or two views, and renders the requested one if it is neither."""

    def __init__(self, form: Format) -> None:
        self._form = form
        self._tracks: dict[float, _Track] = {}

    def play(self, slot: int, request: float, received: Received) -> list[Pixels | None]:
        """Return the slot's pictures, each (height, width, 3), or None where playback stalls."""
        frames = len(self._form.frames(slot))
        arrived = {round(view, 9): payload for view, payload in received.items()}
        # Within a GOP a view that is absent may come back, and then needs its reference pictures.
        if arrived and (slot % self._form.settings.gop_slots == 0 or arrived.keys() - self._tracks.keys()):
            self._tracks = {view: self._tracks.get(view) or _Track(self._form) for view in arrived}
        decoded = {view: self._tracks[view].decode(*payload, frames) for view, payload in arrived.items()}
        return [
            self._show(round(request, 9), {view: pictures[index] for view, pictures in decoded.items()})
            for index in range(frames)
        ]

    def _show(self, request: float, decoded: dict[float, _Decoded]) -> Pixels | None:
        if (direct := decoded.get(request, (None, None))[0]) is not None:
            return from_420(direct)
        views = [
            View(position, from_420(texture), depth_disparity(depth, self._form))
            for position, (texture, depth) in sorted(decoded.items())
            if texture is not None and depth is not None
        ]
        if not views:
            return None
        # With nothing on one side, the nearest view serves as both.
        left = next((view for view in reversed(views) if view.position < request), views[0])
        right = next((view for view in views if view.position > request), views[-1])
        return render_texture(left, right, request)


class _Track:
    """The two decoders of one view."""

    def __init__(self, form: Format) -> None:
        self._texture, self._depth = Decoder(form, TEXTURE), Decoder(form, DEPTH)
        self._last_depth: Pixels | None = None

    def decode(self, data: NDArray[np.uint8], good: NDArray[np.bool_], frames: int) -> list[_Decoded]:
        packets, depths = unpack(data, good), []
        for depth in self._depth.decode(packets, frames):
            # Depth changes slowly, so an old map is better than a stall.
            self._last_depth = self._last_depth if depth is None else depth
            depths.append(self._last_depth)
        return list(zip(self._texture.decode(packets, frames), depths, strict=True))
