"""viewcast render-energy"""

from typing import Annotated

import typer

from testbed.cli._common import JsonOption, ScenarioArgument, SetOption, console, print_json


def command(
    scenario: ScenarioArgument = None,
    overrides: SetOption = None,
    seconds: Annotated[float, typer.Option(help="How long each measurement lasts, up to 60.")] = 1.0,
    as_json: JsonOption = False,
) -> None:
    """Time the renderer, and turn that into the synthesis energies E_b and E_u.

    Example: viewcast render-energy --set content.width=1024 --set content.core_power_w=8
    """
    from testbed.errors import InputError
    from testbed.scenario import load_scenario
    from testbed.video.energy import measure_synthesis

    if not 0 < seconds <= 60:
        raise InputError(f"--seconds is {seconds:g}. Give a time above 0, up to 60.")
    energy = measure_synthesis(load_scenario(scenario, overrides or ()), seconds)
    if as_json:
        print_json(energy)
        return
    console().print(
        f"Server, E_b: {1e3 * energy.server_j:.3g} mJ a slot ({1e3 * energy.server_frame_s:.3g} ms a frame)\n"
        f"User,   E_u: {1e3 * energy.user_j:.3g} mJ a slot ({1e3 * energy.user_frame_s:.3g} ms a frame)\n"
        f"Basis: {energy.label}\n"
        "To use them in a run, add --set energy.synthesis=measured, or fix them in the scenario:\n\n"
        f"[energy]\nserver_synthesis_j = {energy.server_j:.3g}\nuser_synthesis_j = {energy.user_j:.3g}"
    )
