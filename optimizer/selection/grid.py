"""The view grid: original views, and the synthesised ones between them."""

from __future__ import annotations

import math
from dataclasses import dataclass
from numbers import Integral

MAX_VIEWS = 1001


@dataclass(frozen=True)
class ViewGrid:
    """The views 1, 1 + 1/steps, ..., `original_views`, numbered from 0."""

    original_views: int = 5
    steps: int = 5

    def __post_init__(self) -> None:
        for name, least in (("original_views", 2), ("steps", 1)):
            object.__setattr__(self, name, whole_number(name, getattr(self, name), least, MAX_VIEWS))
        if self.size > MAX_VIEWS:
            raise ValueError(
                f"{self.original_views} original views in {self.steps} steps make {self.size} views, "
                f"and the limit is {MAX_VIEWS}. Lower original_views or steps."
            )

    @property
    def size(self) -> int:
        """How many views there are."""
        return (self.original_views - 1) * self.steps + 1

    def view(self, index: int) -> float:
        """Return the view with this number, such as 2.4."""
        return (self.steps + int(index)) / self.steps

    def index(self, view: float) -> int:
        """Return a view's number. Three decimals are enough to name a view such as 4/3."""
        if not math.isfinite(view):
            raise ValueError(f"view {view} is not a number. Give one from 1 to {self.original_views}.")
        place = min(max((view - 1) * self.steps, 0), self.size - 1)
        if abs(self.view(round(place)) - view) <= min(5e-4, 0.01 / self.steps):
            return round(place)
        nearest = sorted({math.floor(place), math.ceil(place)})
        raise ValueError(
            f"view {view:.10g} is not on the grid, which runs from 1 to {self.original_views} in steps of "
            f"{1 / self.steps:.6g}. Use {' or '.join(f'{self.view(index):.8g}' for index in nearest)}."
        )


def whole_number(name: str, value: object, least: int, most: int) -> int:
    """Check a count, which may be written as 5 or 5.0."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        raise ValueError(f"{name} is {value!r}. Give a whole number from {least} to {most}.")
    return int(value)
