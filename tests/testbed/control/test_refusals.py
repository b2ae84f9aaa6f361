import re

import pytest

from testbed import InputError, RunError
from tests.support.runs import QUICK, THREE, finished, loss, sets


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("video.requests=[2.3]", "Use 2.2 or 2.4"),
        ("video.requests=[7]", "runs from 1 to 5"),
        ("video.selection=sample-avg", "Did you mean 'sample-average'"),
        ("video.allocation=optimum", "Did you mean 'optimal'"),
        ("video.rate_bps=1e12", "set video.rate_bps to"),
        ("radio.backend=pluto", "needs a bench file"),
        ("radio.airtime=1e-5", "airtime"),
        ("radio.prefix_s=3e-6", "prefix"),
        ("model.subcarriers=128", "for studies"),
    ],
)
def test_bad_input_is_refused_before_anything_starts(tmp_path, override, message):
    with pytest.raises(InputError, match=re.escape(message)):
        finished(tmp_path / "run", override)
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    "overrides",
    [("video.rate_bps=1e8",), (*THREE, "video.rate_bps=7e7"), (*THREE, "radio.max_power_w=0.5")],
)
def test_the_rate_that_a_refusal_names_does_fit(viewcast, tmp_path, overrides):
    error = viewcast("run", "--out", tmp_path / "run", *sets(*QUICK, *overrides), status=2).stderr
    (rate,) = re.findall(r"Set video.rate_bps = ([\d.e]+)", error)
    summary = finished(tmp_path / "run", *overrides, f"video.rate_bps={rate}", "run.slots=10").summary()
    assert summary.slots_missed == 0 and sum(user.slots_in_outage for user in summary.users) <= 2
    assert max(map(loss, summary.users)) < 0.25


def test_a_run_is_never_overwritten(viewcast, tmp_path):
    finished(tmp_path, *THREE, "run.slots=1")
    before = (tmp_path / "run.sqlite").read_bytes()
    assert "--resume" in viewcast("run", "--out", tmp_path, status=2).stderr
    assert (tmp_path / "run.sqlite").read_bytes() == before


def test_a_channel_that_nobody_hears_is_a_fault_with_a_remedy(tmp_path):
    with pytest.raises(RunError, match=r"no receiver heard the sounding.*Check the path"):
        finished(tmp_path, *THREE, "channel.mean_gains=1e-18", "radio.max_power_w=1")
