"""The size, memory and time of a 100,000-slot report, beside one of 10,000 slots. Needs 1.5 GB of disk."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.support.runs import finished
from tests.support.stores import missed, repeated

SHORT, LONG = 10_000, 100_000
MOST_MB, MOST_MEMORY_RATIO = 10, 1.2


def report(folder):
    """Return the page's megabytes, and the command's peak megabytes and CPU seconds."""
    command = [sys.executable, "-m", "testbed", "report", str(folder)]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
    assert status == 0
    peak_mb = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    return (folder / "report.html").stat().st_size / 1e6, peak_mb, usage.ru_utime + usage.ru_stime


def main():
    results = {}
    with tempfile.TemporaryDirectory() as scratch:
        # A prime number of slots, so that the pictures do not repeat in step with the bins and compress well.
        real = finished(Path(scratch) / "real", "run.slots=101")
        for slots in (SHORT, LONG):
            folder = Path(scratch) / str(slots)
            repeated(real, folder, slots, lambda slot: slot if slot.slot % 997 else missed(slot))
            results[slots] = size_mb, peak_mb, cpu_s = report(folder)
            print(
                f"{slots:>7,} slots: {size_mb:.2f} MB page, {peak_mb:.0f} MB peak memory, {cpu_s:.1f} s of CPU"
            )
    ratio = results[LONG][1] / results[SHORT][1]
    is_met = results[LONG][0] < MOST_MB and ratio < MOST_MEMORY_RATIO
    print(
        f"Ten times the slots take {ratio:.2f} times the memory. "
        f"Targets (under {MOST_MB} MB, under {MOST_MEMORY_RATIO} times): {'met' if is_met else 'MISSED'}"
    )
    return 0 if is_met else 1


if __name__ == "__main__":
    sys.exit(main())
