"""The live page of `viewcast run --dashboard`. It has its own process, and reads only the store."""

from testbed.dashboard.launcher import check_port, serving

__all__ = ["check_port", "serving"]
