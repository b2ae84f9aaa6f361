"""`viewcast node`."""

from pathlib import Path
from typing import Annotated

import typer

from testbed.cli._common import console
from testbed.errors import InputError


def command(
    role: Annotated[str, typer.Argument(metavar="ROLE", help="transmitter or receiver.")],
    controller: Annotated[
        str, typer.Option(metavar="ADDRESS", help="The bench file's control.bind, as seen from here.")
    ],
    user: Annotated[
        int | None, typer.Option(min=0, help="Which receiver of the bench this is, from 0.")
    ] = None,
    keys: Annotated[
        Path | None, typer.Option(metavar="DIR", help="This node's folder from `viewcast keys`.")
    ] = None,
    stay: Annotated[bool, typer.Option("--stay", help="Wait for the next run when this one ends.")] = False,
) -> None:
    """Serve one radio of a bench for a controller on another host. Start them in any order.

    Example: viewcast node receiver --user 0 --controller tcp://192.0.2.1:5555 --keys keys/rx0
    """
    if role not in ("transmitter", "receiver") or (role == "receiver") == (user is None):
        raise InputError(
            "a node is `transmitter`, or `receiver --user K` with K counted from 0. Give one of those."
        )
    from testbed.messages.types import node_name
    from testbed.nodes.receiver import Receiver
    from testbed.nodes.transmitter import Transmitter

    while True:
        node = Transmitter(controller, keys) if user is None else Receiver(user, controller, keys)
        console(stderr=True).print(f"{node_name(node.node)}: waiting for {controller}")
        node.serve()
        if not stay:
            return
