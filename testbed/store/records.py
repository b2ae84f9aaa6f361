"""What a run stores. Later releases must read these: add fields with defaults, and never change one."""

from __future__ import annotations

from typing import Any, Literal

from msgspec import Struct

from testbed.files.packing import Array
from testbed.messages.types import Link, Plan
from testbed.radios.base import RadioInfo, Source

FORMAT_VERSION = 1
DATABASE = "run.sqlite"

Status = Literal["served", "outage", "absent"]


class Header(Struct, frozen=True, kw_only=True):
    """What holds for the whole run."""

    run: str
    created: str  # ISO 8601, UTC
    source: Source
    scenario: dict[str, Any]  # every key, resolved; the seed is run.seed
    bench: dict[str, Any] | None
    versions: dict[str, str]
    radios: dict[str, RadioInfo]  # by node name
    link: Link
    sample_rate_hz: float
    subcarriers: tuple[int, ...]
    notes: tuple[str, ...]  # what a reader must know before quoting the numbers


class Energy(Struct, frozen=True, kw_only=True):
    """One slot's energy, scaled to full airtime. Soundings are not scaled."""

    model_j: float
    planned_j: float  # the sum of the five parts below
    measured_j: float
    synthesis_j: float  # the server's, plus the users' times their weight
    data_j: float  # planned, without prefixes
    prefix_j: float
    pilots_j: float
    training_j: float
    sounding_j: float
    measured_sounding_j: float  # the part of measured_j


class ViewResult(Struct, frozen=True, kw_only=True):
    """How one view reached one user."""

    view: float
    blocks: int
    blocks_lost: int
    good_bytes: int = 0
    digest: int | None = None  # CRC-32 of the bytes as decoded
    evm_db: float | None = None
    snr_db: float | None = None
    snr_surplus_db: float | None = None  # over what the modem's table asks


class Picture(Struct, frozen=True, kw_only=True):
    """The quality of what one user saw in one slot."""

    psnr_db: float | None
    ssim: float | None
    frames: int
    stalls: int


class IqSpan(Struct, frozen=True, kw_only=True):
    """Where one burst lies in a user's recording."""

    kind: Literal["sounding", "data"]
    serial: int  # with the run and the slot, the tag in the burst's header
    start: int
    samples: int
    sounding_power_w: float | None = None


class UserSlot(Struct, frozen=True, kw_only=True):
    """One user in one slot. The arrays are None where it reported no channel."""

    request: float
    uses: tuple[float, ...]
    status: Status
    views: tuple[ViewResult, ...]  # one for each of `uses`
    response: Array | None = None  # (N,) complex, with an arbitrary common phase and delay
    gains: Array | None = None  # (N,) H
    noise_w: Array | None = None  # (N,) as the allocation saw it: averaged over recent soundings
    snr_ceiling_db: float | None = None  # as the allocation saw it
    cfo_hz: float | None = None
    events: dict[str, int] = {}
    picture: Picture | None = None
    iq: tuple[IqSpan, ...] = ()


class Slot(Struct, frozen=True, kw_only=True):
    """One finished slot. `plan` and `energy` are None where it sent no data."""

    slot: int
    channel_slot: int  # the simulator's and the burst headers' count, which includes the warm-up
    unix_time_s: float
    policy: str  # "selection", or "selection+allocation"
    missed: Literal["no-data", "late"] | None
    users: tuple[UserSlot, ...]
    radiated_j: float  # unscaled, since the slot before: retries, repeats and any warm-up included
    plan: Plan | None = None
    margin_db: tuple[float, ...] = ()  # for each of the plan's views, any power offset included
    digests: tuple[int, ...] = ()  # CRC-32 of each view's bytes as sent
    energy: Energy | None = None
    max_power_w: float | None = None  # the limit that the loading worked under
    turnaround_ms: float | None = None
    events: dict[str, int] = {}  # of the transmitter and the controller
    dropped: dict[str, int] = {}  # messages, by the reason
