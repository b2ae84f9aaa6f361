"""`viewcast reproduce`."""

from typing import Annotated

import typer

from testbed.cli._common import JsonOption, ScenarioArgument, SeedOption, SetOption, print_json, progress
from testbed.cli._running import scenario_and_bench
from testbed.cli._studies import (
    JobsOption,
    OutOption,
    SchedulerOption,
    print_ending,
    print_energies,
    print_table,
    resumable,
)

_QUICK = {"study": {"request_draws": 8, "channel_draws": 50}}


def command(
    scenario_file: ScenarioArgument = None,
    quick: Annotated[
        bool, typer.Option("--quick", help="8 request draws × 50 channel draws, in place of 100 × 500.")
    ] = False,
    out: OutOption = None,
    seed: SeedOption = None,
    overrides: SetOption = None,
    jobs: JobsOption = None,
    scheduler: SchedulerOption = None,
    as_json: JsonOption = False,
) -> None:
    """Redraw the paper's Fig. 2, and judge each of its claims.

    It writes figures, CSV files and verdicts. After an interruption, the same command resumes.

    Example: viewcast reproduce --quick --out studies/quick
    """
    from testbed.studies.reproduce import reproduce
    from testbed.studies.runner import Venue

    scenario, _ = scenario_and_bench(
        scenario_file, overrides, None, {"run.seed": seed}, _QUICK if quick else None
    )
    with resumable():
        summary = reproduce(scenario, Venue(out, jobs, scheduler, progress))
    if as_json:
        print_json(summary)
        return
    print_energies(summary["rows"], ("users", "gamma"))
    print_table(
        ("Claim", "By", "Verdict", "Evidence"), (list(verdict.values()) for verdict in summary["verdicts"])
    )
    print_ending(summary)
