"""`viewcast keys`."""

from pathlib import Path
from typing import Annotated

import typer

from testbed.cli._common import console


def command(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where the controller keeps its keys.")],
    nodes: Annotated[
        list[str] | None, typer.Argument(metavar="[NODE]...", help="A name for each node or host.")
    ] = None,
) -> None:
    """Make the CURVE keys that nodes on other hosts need. Keys that exist are kept.

    Example: viewcast keys keys tx rx0 rx1
    """
    from testbed.messages.keys import make_keys

    bundles = make_keys(folder, nodes or ["node"])
    out = console()
    out.print(f"In the bench file, set control.keys to {folder.absolute()}")
    for bundle in bundles:
        out.print(f"Copy {bundle} to its host, and give it to `viewcast node --keys`.")
    out.print(f"To turn a node away, delete its file from {folder / 'allowed'}")
