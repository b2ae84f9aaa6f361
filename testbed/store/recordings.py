"""SigMF metadata for a run's IQ recordings, built from its stored slots so that a crash loses none."""

from __future__ import annotations

from typing import Any

import msgspec

from testbed.files import write_atomic
from testbed.store.reader import StoredRun


def describe_recordings(run: StoredRun) -> None:
    """Write `user-K.sigmf-meta` beside each recording. Each burst is a capture, as silence was not kept."""
    captures: list[list[dict[str, Any]]] = [[] for _ in range(run.scenario.users)]
    annotations: list[list[dict[str, Any]]] = [[] for _ in captures]
    tuning = {"core:frequency": run.header.bench["frequency_hz"]} if run.header.bench else {}
    for slot in run.slots():
        for user, record in enumerate(slot.users):
            for span in record.iq:
                start = {"core:sample_start": span.start}
                captures[user].append(start | tuning)
                label = {"core:label": span.kind, "core:comment": f"slot {slot.slot}"}
                annotations[user].append(start | {"core:sample_count": span.samples} | label)
    for user in range(run.scenario.users):
        if not captures[user]:
            continue
        radio = run.header.radios[f"receiver {user}"]
        meta = {
            "global": {
                "core:version": "1.2.0",
                "core:datatype": "cf32_le",
                "core:sample_rate": run.header.sample_rate_hz,
                "core:recorder": f"viewcast {run.header.versions['viewcast']}",
                "core:hw": f"{radio.name} ({radio.source})",
                "core:description": f"User {user} of {run.header.source} run {run.header.run}, in √W",
            },
            "captures": captures[user],
            "annotations": annotations[user],
        }
        write_atomic(run.folder / f"user-{user}.sigmf-meta", msgspec.json.encode(meta))
