"""Options shared by the commands that work on a bench."""

from __future__ import annotations

from typing import Annotated

import typer

RequiredBench = Annotated[
    str, typer.Option("--bench", metavar="FILE", help="A bench file, or the name of a shipped one.")
]
RadioOption = Annotated[
    list[str] | None,
    typer.Option(
        "--radio",
        metavar="NAME",
        help='Only this radio: "transmitter" or a receiver\'s number. By default, all that are not remote.',
    ),
]
