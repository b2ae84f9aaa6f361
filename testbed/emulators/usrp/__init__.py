"""A stand-in USRP. `multi_usrp` is the device as UHD shows it, and `server` its analogue side."""

from testbed.emulators.usrp.server import serve

__all__ = ["serve"]
