"""Multi-view video: sources, rendering, H.264 over the link, and what each user saw."""

from testbed.video.render import synthesize

__all__ = ["synthesize"]
