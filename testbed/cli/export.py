"""`viewcast export`."""

from pathlib import Path
from typing import Annotated

import typer

from testbed.cli._common import JsonOption, RunArgument, console, print_json


def command(
    run_dir: RunArgument,
    to: Annotated[
        Path,
        typer.Option(
            metavar="FILE", help="Ends in .csv or .parquet (a row a slot), or .npz or .mat (every array)."
        ),
    ],
    as_json: JsonOption = False,
) -> None:
    """Write a stored run in a form that pandas, numpy or MATLAB opens.

    Example: viewcast export runs/dc --to dc.mat
    """
    from testbed.store.export import export
    from testbed.store.reader import open_run

    run = open_run(run_dir)
    export(run, to)
    if as_json:
        print_json({"source": run.header.source, "slots": len(run), "to": to})
    else:
        console().print(f"Wrote {len(run)} {run.header.source} slots to {to}")
