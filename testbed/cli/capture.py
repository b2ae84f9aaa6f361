"""viewcast capture"""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from testbed.cli._common import JsonOption, console, print_json


def command(
    file: Annotated[
        Path, typer.Argument(help="Nexmon, ESP32, Atheros, Intel 5300, or a CSV or .npy of powers.")
    ],
    as_json: JsonOption = False,
) -> None:
    """Show what a channel capture holds. Its format is detected from its content.

    Example: viewcast capture walk.pcap --json
    """
    from testbed.captures import read_capture
    from testbed.captures.summary import links_table, summarise

    summary = summarise(read_capture(file))
    if as_json:
        print_json(summary)
        return
    out, subcarriers = console(), summary.subcarriers
    span = "" if summary.duration_s is None else f" over {summary.duration_s:.2f} s"
    out.print(
        f"{file}: {summary.format}, {summary.packets} packets{span}, "
        f"{len(subcarriers)} subcarriers from {subcarriers[0]} to {subcarriers[-1]}"
    )
    out.print(links_table(summary))
    for note in summary.notes:
        out.print(note)
