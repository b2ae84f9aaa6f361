import pytest

from tests.support.runs import finished


@pytest.fixture(scope="session")
def reported_run(tmp_path_factory):
    """Twelve real slots of two policies in turn. Under the first, the middle user renders."""
    return finished(
        tmp_path_factory.mktemp("reports") / "run",
        "run.slots=12",
        "run.record_iq=true",
        "video.requests=[2.0, 2.4, 3.0]",
        'video.interleave=["user-only", "server-only"]',
    )
