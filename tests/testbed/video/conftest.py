import numpy as np
import pytest

from testbed.scenario import load_scenario, with_keys
from testbed.video.scene import Scene


@pytest.fixture(scope="session")
def scenario():
    """Make a scenario with the built-in scene, small, from keys of [content] and others given in full."""
    base = load_scenario(None, ["content.source=scene", "content.width=160", "content.gop_slots=3"])
    return lambda others=None, **content: with_keys(
        base, {**{f"content.{key}": value for key, value in content.items()}, **(others or {})}
    )


@pytest.fixture(scope="session")
def scene():
    return Scene((320, 240), 5, 30)


@pytest.fixture(scope="session")
def psnr():
    return lambda a, b: 10 * np.log10(255**2 / np.mean((np.asarray(a, float) - b) ** 2))
