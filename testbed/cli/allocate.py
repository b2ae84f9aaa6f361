"""`viewcast allocate`."""

from pathlib import Path
from typing import Annotated

import typer

from testbed.cli._common import JsonOption, console, print_json
from testbed.cli._studies import GainsOption, RowsOption, UnitOption, gains_options, print_table


def command(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A problem in JSON, or a CSV of gains alone.")],
    gains: GainsOption = None,
    unit: UnitOption = None,
    rows: RowsOption = None,
    as_json: JsonOption = False,
) -> None:
    """Give subcarriers and power to views, for the least power at Shannon's rate.

    FILE holds gains (a row for each user), groups (the users of each view), rate_bps, spacing_hz and noise_w.

    Example: viewcast allocate problem.json --gains gains.csv --unit db
    """
    from testbed.studies.problems import allocate_file

    found = allocate_file(file, gains, gains_options(unit, rows))
    if as_json:
        print_json(found)
        return
    out, total_w, bound_w = console(), found["total_w"], found["bound_w"]
    out.print(f"Modelled power: {total_w:.6g} W. No allocation needs less than {bound_w:.6g} W.")
    lines = []
    for view, group in enumerate(found["groups"]):
        powers_w = found["power_w"][found["view"] == view]
        lines.append((view, ", ".join(map(str, group)), powers_w.size, f"{powers_w.sum():.4g}"))
    print_table(("View", "Users", "Subcarriers", "Power, W"), lines, numeric=(2, 3))
    for note in found["notes"]:
        out.print(note)
