"""Writes what the suite measured, and on which devices, as JSON and as Markdown."""

import json
import re
import secrets
from collections import Counter
from datetime import UTC, datetime
from pathlib import Path

import testbed
from testbed.files import write_atomic

REPORT_VERSION = 1
MEANINGS = {
    "simulated": "The radios and the channel were simulated. No physical radio took part.",
    "emulated": "The real drivers ran against emulated devices. No physical radio took part.",
    "external": "The samples went through an outside program, whose nature viewcast cannot see.",
    "hardware": "Physical radios were measured.",
    "none": "No radio was opened.",
}


class Report:
    """A pytest plugin. It learns everything from the tests' reports, so it also works under xdist."""

    def __init__(self, bench, folder):
        self._bench, self._folder = bench, Path(folder)
        self._started = datetime.now(UTC)
        self._radios, self._tests = {}, {}

    def pytest_runtest_logreport(self, report):
        if "hil_tests" not in Path(report.location[0]).parts:
            return
        test = self._tests.setdefault(report.location[2], {"outcome": "passed", "reason": ""})
        if not report.passed and test["outcome"] != "failed":
            test.update(outcome=report.outcome, reason=_reason(report))
        elif report.when == "setup":
            test["outcome"] = "interrupted"  # until its call is reported
        elif report.when == "call":
            test["outcome"] = "passed"
        figures = dict(report.user_properties)
        self._radios.update(figures.pop("radios", {}))
        test["figures"] = {name: _rounded(value) for name, value in figures.items() if value != {}}

    def pytest_terminal_summary(self, terminalreporter):
        if not self._tests:
            return
        sources = {radio["source"] for radio in self._radios.values()}
        content = {
            "version": REPORT_VERSION,
            "viewcast": testbed.__version__,
            "time": self._started.isoformat(timespec="seconds"),
            "bench": self._bench.name,
            "frequency_hz": self._bench.frequency_hz,
            # A mixed bench is only as real as its least real radio.
            "source": next((source for source in MEANINGS if source in sources), "none"),
            "outcomes": dict(Counter(test["outcome"] for test in self._tests.values())),
            "radios": self._radios,
            "tests": self._tests,
        }
        name = re.sub(r"[^A-Za-z0-9_-]", "_", self._bench.name)[:60]
        path = self._folder / f"{name}-{self._started:%Y%m%dT%H%M%S}-{secrets.token_hex(2)}.md"
        try:
            write_atomic(path.with_suffix(".json"), json.dumps(content, indent=1).encode())
            write_atomic(path, markdown(content).encode())
        except (OSError, testbed.InputError, testbed.RunError) as error:
            terminalreporter.write_line(f"hil_tests wrote no report: {error}. Choose another --report-dir")
            return
        terminalreporter.write_line(f"hil_tests report ({content['source']}): {path}")


def markdown(content):
    outcomes = ", ".join(f"{count} {outcome}" for outcome, count in content["outcomes"].items())
    lines = [
        f"# hil_tests on {_text(content['bench'])}",
        "",
        f"**Source: {content['source']}.** {MEANINGS[content['source']]}",
        "",
        f"{outcomes}. viewcast {content['viewcast']}, {content['time']}.",
        "",
        *_table("Radio", "Device", "Serial", "Source", "Watts"),
    ]
    for label, radio in content["radios"].items():
        watts = ("calibrated" if radio["calibrated"] else "relative") if label == "transmitter" else ""
        lines.append(_row(label, radio["name"], radio["serial"], radio["source"], watts))
    lines += ["", *_table("Test", "Outcome", "Figures", "Reason")]
    for name, test in content["tests"].items():
        figures = "; ".join(f"{key} = {value}" for key, value in test["figures"].items())
        lines.append(_row(name.removeprefix("test_"), test["outcome"], figures, test["reason"]))
    return "\n".join(lines) + "\n"


def _table(*headings):
    return _row(*headings), "|" + "---|" * len(headings)


def _row(*cells):
    return f"| {' | '.join(map(_text, cells))} |"


def _text(value):
    """Names come from devices and files, and must stay text."""
    return re.sub(r"([\\`*<>\[\]|&]|(?<!\w)_|_(?!\w))", r"\\\1", " ".join(str(value).split()))


def _reason(report):
    if report.skipped:
        return report.longrepr[2].removeprefix("Skipped: ")
    crash = getattr(report.longrepr, "reprcrash", None)
    return (crash.message if crash else report.longreprtext).partition("\n")[0]


def _rounded(value):
    if isinstance(value, list):
        return [_rounded(item) for item in value]
    return float(f"{value:.4g}") if isinstance(value, float) else value
