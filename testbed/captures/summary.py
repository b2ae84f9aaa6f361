"""What `viewcast capture` prints."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from rich.table import Table

from testbed.captures.capture import Capture
from testbed.captures.cleaning import clean

_BARS = " .:-=+*#"


@dataclass(frozen=True)
class LinkSummary:
    name: str
    rx: int
    tx: int
    packets: int
    usable: bool  # whether a run would replay it
    median_power_db: list[float]  # one a subcarrier, about their own mean


@dataclass(frozen=True)
class Summary:
    format: str
    packets: int
    duration_s: float | None
    bandwidth_mhz: int
    subcarriers: list[int]
    links: list[LinkSummary]
    notes: list[str]


def summarise(capture: Capture) -> Summary:
    """The capture as recorded, with notes on what a replay would change."""
    links, notes = [], list(capture.notes)
    for link in capture.links:
        shape, done = clean(capture, link)
        powers_db = np.round(link.median_power_db, 4).tolist()
        links.append(LinkSummary(link.name, link.rx, link.tx, len(link.powers), bool(shape), powers_db))
        if done:
            notes.append(
                f"{'For a replay of' if shape else 'A replay skips'} {link.name}: {'; '.join(done)}."
            )
    subcarriers = capture.subcarriers.tolist()
    return Summary(
        capture.format, capture.packets, capture.duration_s, capture.bandwidth_mhz, subcarriers, links, notes
    )


def links_table(summary: Summary) -> Table:
    """One row a link, with its median power across the band drawn as shades."""
    table = Table(
        "link", "packets", "span (dB)", "median power, lowest subcarrier first (# is strongest)", box=None
    )
    for link in summary.links:
        powers_db = np.array(link.median_power_db)
        span_db = float(np.ptp(powers_db))
        levels = np.round((powers_db - powers_db.max()) / max(span_db, 3) * (len(_BARS) - 1)).astype(int) - 1
        table.add_row(link.name, str(link.packets), f"{span_db:.1f}", "".join(_BARS[n] for n in levels))
    return table
