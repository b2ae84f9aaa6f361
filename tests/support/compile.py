"""Compiles the loop's kernels once, so that no test's deadline depends on the compiler."""

import tempfile

from testbed import load_scenario, run_scenario

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        run_scenario(
            load_scenario(
                overrides=[
                    "run.slots=1",
                    "run.node_timeout_s=120",
                    "flaws.preset=b210",
                    "video.requests=[2.0]",
                ]
            ),
            folder,
        )
