"""Channel captures from Wi-Fi cards and plain tables: reading them, and replaying them as fading."""

from testbed.captures.capture import Capture, CaptureLink
from testbed.captures.reading import read_capture

__all__ = ["Capture", "CaptureLink", "read_capture"]
