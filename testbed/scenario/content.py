"""The [content] table: what the views carry."""

from typing import Annotated, Literal

from msgspec import Meta

from testbed.files import Settings

MIN_SIDE_PX = 32
MAX_SIDE_PX = 4096

Side = Annotated[int, Meta(ge=MIN_SIDE_PX, le=MAX_SIDE_PX, multiple_of=2)]


class ContentSettings(Settings, frozen=True):
    """Where the pictures come from and how they are coded."""

    # "test-data" sends pseudo-random bytes and needs no video extra.
    source: Literal["test-data", "scene", "images", "yuv"] = "test-data"
    # The folder for "images"; the camera description for "yuv".
    path: str | None = None
    # Unset, the source's own size, halved until the link has enough bits for each pixel.
    width: Side | None = None
    height: Side | None = None
    frame_rate_hz: Annotated[float, Meta(ge=1, le=240)] = 30.0
    # Slots from one key frame to the next. The selection changes only there.
    gop_slots: Annotated[int, Meta(ge=1, le=1000)] = 5
    # The share of a view's bytes that its depth may take.
    depth_share: Annotated[float, Meta(ge=0.05, le=0.5)] = 0.2
    # A lost block costs the slices that it touches; smaller ones cost more headers.
    slice_bytes: Annotated[int, Meta(ge=100, le=65536)] = 300
    # For "images": a map's value for one pixel of disparity between the first and last view.
    disparity_scale: Annotated[float, Meta(ge=1e-3, le=65536)] = 2.0
    # One core's draw while rendering, for where RAPL cannot be read. Assumed, so state your own.
    core_power_w: Annotated[float, Meta(gt=0, le=1000)] = 5.0
