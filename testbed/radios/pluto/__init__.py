"""The ADALM-Pluto, through pyadi-iio. It has no timestamps, so each burst repeats until it is muted."""

from testbed.radios.pluto.checks import driver_checks, search
from testbed.radios.pluto.connection import mute
from testbed.radios.pluto.receiver import open_receiver
from testbed.radios.pluto.transmitter import open_transmitter

__all__ = ["driver_checks", "mute", "open_receiver", "open_transmitter", "search"]
