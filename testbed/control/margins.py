"""The outer loop: each view's SNR margin, steered to hold the target block loss."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from testbed.scenario.tables import LinkSettings
from testbed.store.records import ViewResult

# Each lost block adds one step and each block takes away target × step, so loss settles at the target.
_STEP_DB = 0.08
_MOST_BLOCKS = 100  # a long burst shares one channel estimate, so it says no more than this many blocks
_MOST_RISE_DB = 1.0
_LEAST_DB = -1.0
# With this much SNR to spare, a loss came from something that power does not cure, such as a dropped buffer.
_AMPLE_DB = 3.0


class Margins:
    """Margins by view. A view that is new starts from the mean of those before it."""

    def __init__(self, link: LinkSettings) -> None:
        self._link = link
        self._db: dict[float, float] = {}

    def of(self, views: Sequence[float]) -> tuple[float, ...]:
        """Return the margin to load each of `views` with, the scenario's power offset included."""
        start_db = sum(self._db.values()) / len(self._db) if self._db else self._link.margin_db
        self._db = {view: self._db.get(view, start_db) for view in views}
        return tuple(self._db[view] + self._link.power_offset_db for view in views)

    def restore(self, views: Sequence[float], margins_db: Sequence[float]) -> None:
        """Carry on from a stored slot's margins."""
        offset_db = self._link.power_offset_db
        self._db = {view: margin_db - offset_db for view, margin_db in zip(views, margins_db, strict=True)}

    def update(self, results: Iterable[ViewResult]) -> None:
        """Move each view's margin as its worst-off user asks."""
        changes_db: dict[float, float] = {}
        for result in results:
            if self._link.adapt_margin and result.snr_surplus_db is not None:
                change_db = self._change_db(result, result.snr_surplus_db)
                changes_db[result.view] = max(change_db, changes_db.get(result.view, change_db))
        for view, change_db in changes_db.items():
            self._db[view] = min(max(self._db[view] + change_db, _LEAST_DB), self._link.max_margin_db)

    def _change_db(self, result: ViewResult, surplus_db: float) -> float:
        loss = result.blocks_lost / result.blocks if surplus_db < _AMPLE_DB else 0.0
        change_db = _STEP_DB * min(result.blocks, _MOST_BLOCKS) * (loss - self._link.target_loss)
        # When most blocks fail, the measured shortfall says at once how far there is to go.
        if loss > 0.5 and -surplus_db > _MOST_RISE_DB:
            return min(-surplus_db, 3 * _MOST_RISE_DB)
        return min(change_db, _MOST_RISE_DB)
