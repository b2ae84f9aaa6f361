"""`viewcast run`."""

from contextlib import ExitStack
from typing import Annotated

import typer

from testbed.cli._common import (
    BenchOption,
    JsonOption,
    ScenarioArgument,
    SeedOption,
    SetOption,
    SlotsOption,
    console,
    print_json,
    progress,
)
from testbed.cli._running import OutOption, interrupt_on_signals, new_folder, scenario_and_bench
from testbed.cli._summary import print_summary
from testbed.errors import InputError, require


def command(
    scenario_file: ScenarioArgument = None,
    slots: SlotsOption = None,
    seed: SeedOption = None,
    out: OutOption = None,
    overrides: SetOption = None,
    bench: BenchOption = None,
    realtime: Annotated[bool, typer.Option("--realtime", help="Pace the slots by the clock.")] = False,
    resume: Annotated[bool, typer.Option("--resume", help="Continue the run in --out.")] = False,
    record_iq: Annotated[
        bool, typer.Option("--record-iq", help="Keep each receiver's samples as SigMF.")
    ] = False,
    dashboard: Annotated[bool, typer.Option("--dashboard", help="Serve a live page on loopback.")] = False,
    dashboard_port: Annotated[
        int, typer.Option(min=0, max=65535, help="Its port; a free one by default.")
    ] = 0,
    as_json: JsonOption = False,
) -> None:
    """Run the closed loop: sound, select, allocate, transmit and decode.

    Example: viewcast run --slots 200 --set video.selection=dc --out runs/dc
    """
    from testbed.control.hub import Hub
    from testbed.control.resuming import check_unchanged, resumed_bench
    from testbed.control.run import Watcher, execute
    from testbed.store.reader import open_run
    from testbed.store.records import DATABASE

    if resume and out is None and scenario_file is not None and scenario_file.is_dir():
        out, scenario_file = scenario_file, None
    if resume and out is None:
        raise InputError("--resume needs to know which run. Give its folder with --out.")
    folder = out or new_folder()
    # A run killed before its first slot leaves an empty folder, and simply starts again.
    earlier = open_run(folder) if resume and (not folder.is_dir() or any(folder.glob("[!.]*"))) else None
    flags = {
        "run.slots": slots,
        "run.seed": seed,
        "run.realtime": realtime or None,
        "run.record_iq": record_iq or None,
    }
    scenario, radios = scenario_and_bench(
        scenario_file, overrides, bench, flags, None if earlier is None else earlier.header.scenario
    )
    if earlier is not None:
        check_unchanged(earlier, scenario)
        radios = resumed_bench(earlier, radios)
    if dashboard:
        require("bokeh", "web")
        from testbed.dashboard import check_port, serving

        check_port(dashboard_port)
    errors, interrupted, began = console(stderr=True), False, earlier is not None
    interrupt_on_signals()
    try:
        with ExitStack() as stack:
            advance = stack.enter_context(progress("Slots", scenario.run.slots))

            def started(hub: Hub) -> None:
                nonlocal began
                began = True
                if dashboard:
                    url = stack.enter_context(serving(folder, hub.address, hub.run, dashboard_port))
                    errors.print(f"Dashboard: {url}")

            if earlier is None or len(earlier) < scenario.run.slots:
                execute(scenario, folder, radios, Watcher(started, advance, errors.print), earlier)
    except KeyboardInterrupt:
        interrupted = True
    if began and (folder / DATABASE).exists():
        (print_json if as_json else print_summary)(open_run(folder).summary())
    if interrupted:
        errors.print(
            f"Interrupted. Continue with: viewcast run --resume --out {folder}" if began else "Interrupted."
        )
        raise typer.Exit(130)
