"""`viewcast select`."""

from pathlib import Path
from typing import Annotated

import typer

from testbed.cli._common import JsonOption, SeedOption, console, print_json
from testbed.cli._studies import GainsOption, RowsOption, UnitOption, gains_options, print_table


def command(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A problem in JSON.")],
    method: Annotated[
        str, typer.Option(metavar="NAME", help="sample-average, dc, mean-gain, server-only or user-only.")
    ] = "sample-average",
    seed: SeedOption = None,
    gains: GainsOption = None,
    unit: UnitOption = None,
    rows: RowsOption = None,
    as_json: JsonOption = False,
) -> None:
    """Choose which views to send, and who renders what.

    FILE needs only requests, as in {"requests": [2.2, 2.4, 3.6]}; other keys default to the paper's values.
    A table of gains holds each user's mean, or measured channels with a column for each subcarrier.

    Example: viewcast select problem.json --method dc --json
    """
    from testbed.studies.problems import select_file

    found = select_file(file, method, seed or 0, gains, gains_options(unit, rows))
    if as_json:
        print_json(found)
        return
    out = console()
    search = (
        "a fixed rule" if found["energy_j"] is None else "exact search" if found["exact"] else "heuristic"
    )
    out.print(f"Views sent: {', '.join(f'{view:g}' for view in found['views'])} ({method}, {search})")
    lines = [
        (user, f"{request:g}", " and ".join(f"{view:g}" for view in uses), "yes" if len(uses) == 2 else "no")
        for user, (request, uses) in enumerate(zip(found["requests"], found["uses"], strict=True))
    ]
    print_table(("User", "Request", "Receives", "Renders"), lines)
    out.print(f"Modelled synthesis energy a slot: {found['synthesis_j']:.4g} J")
    if found["energy_j"] is not None:
        basis = "over the draws that it chose from" if method == "sample-average" else "on mean gains"
        out.print(f"Modelled energy a slot in all, {basis}: {found['energy_j']:.4g} J")
    for note in found["notes"]:
        out.print(note)
