import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]


def pytest_collection_modifyitems(items):
    """Files that start whole commands are the slow ones. Run first, they leave no worker idle at the end."""
    slow = {item.path for item in items if "viewcast" in item.fixturenames}
    items.sort(key=lambda item: item.path not in slow)


@pytest.fixture(scope="session", autouse=True)
def own_data_home(tmp_path_factory):
    """Keep the tests away from the user's own calibrations."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_DATA_HOME", str(tmp_path_factory.mktemp("data-home")))
        yield


@pytest.fixture(scope="session")
def shared():
    """The reference cases and recordings, which are kept beside the checkout."""
    path = ROOT.parent / "shared"
    if not (path / "data").is_dir():
        pytest.skip("the reference data is absent: no ../shared beside the checkout")
    return path


@pytest.fixture(scope="session")
def viewcast(tmp_path_factory):
    """Run the command as a user would, and insist on its exit status and on no traceback."""
    scratch = tmp_path_factory.mktemp("cwd")

    def run(*arguments, status=0, cwd=scratch, timeout=300, env=None, **options):
        done = subprocess.run(
            [sys.executable, "-m", "testbed", *map(str, arguments)],
            capture_output=True,
            text=True,
            cwd=cwd,
            timeout=timeout,
            env={**os.environ, **(env or {})},
            **options,
        )
        assert "Traceback" not in done.stderr, done.stderr
        assert done.returncode == status, done.stdout + done.stderr
        return done

    return run
