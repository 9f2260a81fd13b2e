"""Keeping the knots' posterior current only when somebody asks for it, so that taking rows in stays cheap."""

import threading
from dataclasses import dataclass, field, replace

import numpy as np

from onlinekrig.engines.local import LocalEngine
from onlinekrig.engines.rows import Rows
from onlinekrig.engines.summaries.knot_posterior import BLOCK, Features, Posterior
from onlinekrig.field.sites import Sites

# Changes that nobody has asked about are dropped beyond this many, and one for so many rows. Starting
# afresh then costs a fixed multiple of catching up.
_CHANGES_ALWAYS_KEPT = 1024
_ROWS_PER_KEPT_CHANGE = 64
_WILD = 1e6  # taking back a value this many times the largest that stays would cost too many digits


@dataclass
class History:
    """The change that led to one version of the rows, until that version's posterior is known.

    Solving it lets go of its past, and serves all later versions, whenever they were made.
    """

    earlier: "History | None" = None
    rows: Rows | None = None
    sign: float = 1.0  # 1 if those came, and -1 if they went
    length: int = 0  # changes since a version that was solved when they were made
    is_solved: bool = False
    posterior: Posterior | None = None
    lock: threading.Lock = field(default_factory=threading.Lock)  # shared by all linked versions

    def then(self, rows: Rows, sign: float, held: int) -> "History":
        length = 1 if self.is_solved else self.length + 1
        if length > _CHANGES_ALWAYS_KEPT + held // _ROWS_PER_KEPT_CHANGE:
            return History()
        return History(earlier=self, rows=rows, sign=sign, length=length, lock=self.lock)

    def solved(self, near: LocalEngine, knots: Sites, threads: int) -> Posterior | None:
        """The posterior given the rows of `near`, which is this version."""
        with self.lock:
            if not self.is_solved:
                self.posterior = self._caught_up(near)
                if self.posterior is None:
                    features = Features.of(near.prior, near.frame, knots)
                    self.posterior = Posterior.of(features, near.live_rows(), threads)
                self.is_solved, self.earlier, self.rows = True, None, None
            return self.posterior

    def _caught_up(self, near: LocalEngine) -> Posterior | None:
        """From the latest solved version before this one. None if it is better to start afresh."""
        changes = []
        version = self
        while version.earlier is not None and version.rows is not None:
            changes.append((version.rows, version.sign))
            version = version.earlier
        posterior = version.posterior
        if posterior is None:
            return None
        rows = Rows.joined([changed for changed, _ in changes])
        signs = np.concatenate([np.full(len(changed), sign) for changed, sign in changes])
        # Rows that came go in first, so that the precision is never short of a row that goes.
        order = np.argsort(-signs, kind="stable")
        gone = np.abs(rows.y[signs < 0])
        if len(gone) and gone.max() > _WILD * np.abs(near.take(near.store.live_slots()[:BLOCK]).y).max():
            return None
        posterior = replace(posterior, features=replace(posterior.features, prior=near.prior))
        for first in range(0, len(rows), BLOCK):
            block = order[first : first + BLOCK]
            posterior = posterior and posterior.changed(rows[block], signs[block])
        return posterior
