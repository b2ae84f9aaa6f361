"""A run's summary, for people."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from testbed.cli._common import console

if TYPE_CHECKING:
    from testbed.store.summary import Summary, UserSummary


def print_summary(summary: Summary) -> None:
    """Print the views sent, the energies and a row for each user."""
    from rich.box import SIMPLE_HEAD
    from rich.table import Table

    out = console()
    out.print(
        f"{summary.source.capitalize()} run: {summary.slots} slots, {summary.slots_missed} missed",
        style="bold",
    )
    out.print(f"Views sent: {_views(summary.transmitted_views)}")
    model_j = summary.energy_j["model"]
    if model_j:
        energies = Table(box=SIMPLE_HEAD)
        energies.add_column("Energy a slot" + (", scaled" if summary.airtime < 1 else ""))
        energies.add_column("J" if summary.calibrated else "relative", justify="right")
        energies.add_column("over model", justify="right")
        energies.add_column("")
        meanings = {
            "model": "modelled: Shannon's rate on the reported channel",
            "planned": "modelled: our modem, overheads included",
            "measured": f"{summary.source}: the samples sent",
            "synthesis": "modelled: rendering, weighted",
        }
        for name, meaning in meanings.items():
            energy_j = summary.energy_j[name] or 0.0
            over = f"{10 * math.log10(energy_j / model_j):+.2f} dB" if name in ("planned", "measured") else ""
            energies.add_row(name, f"{energy_j:.4g}", over, meaning)
        out.print(energies)
    has_video = any(user.stalls is not None for user in summary.users)
    users = Table("User", "Request", "Receives", box=SIMPLE_HEAD)
    for heading in ("Blocks lost", "Goodput, Mbit/s", *(("PSNR, dB", "SSIM", "Stalls") * has_video)):
        users.add_column(heading, justify="right")
    for index, user in enumerate(summary.users):
        users.add_row(str(index), f"{user.request:g}", *_cells(user))
    out.print(users)
    for note in (*_troubles(summary), *summary.notes):
        out.print(note)
    out.print(f"Stored in {summary.out}")


def _views(views: tuple[float, ...]) -> str:
    return ", ".join(f"{view:.4g}" for view in views) or "none"


def _cells(user: UserSummary) -> list[str]:
    cells = [
        _views(user.uses) + (" (renders)" if len(user.uses) == 2 else ""),
        f"{100 * user.blocks_lost / max(user.blocks, 1):.2f} %",
        f"{user.goodput_bps / 1e6:.2f}",
    ]
    if user.stalls is not None:
        cells += [f"{user.psnr_db:.1f}", f"{user.ssim:.3f}", str(user.stalls)]
    return cells


def _troubles(summary: Summary) -> list[str]:
    lines = []
    for index, user in enumerate(summary.users):
        if user.slots_absent:
            lines.append(f"User {index} was absent for {user.slots_absent} slots, which count as lost.")
        if user.slots_in_outage:
            lines.append(
                f"User {index} could not be served in {user.slots_in_outage} slots, which count as lost: "
                "it heard no sounding, was past link.outage_db, or did not fit the limits."
            )
    counted = {
        "Transmitter and controller events": summary.events,
        "Messages dropped": summary.messages_dropped,
    }
    counted |= {f"User {index} events": user.events for index, user in enumerate(summary.users)}
    for label, counts in counted.items():
        if counts:
            lines.append(f"{label}: " + ", ".join(f"{count} {name}" for name, count in counts.items()))
    return lines
