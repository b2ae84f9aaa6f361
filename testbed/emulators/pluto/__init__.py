"""An ADALM-Pluto behind iiod's text protocol, for the real libiio and pyadi-iio to talk to."""

from testbed.emulators.pluto.device import FAULTS
from testbed.emulators.pluto.server import serve

__all__ = ["FAULTS", "serve"]
