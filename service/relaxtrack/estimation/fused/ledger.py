"""What is said of each cell's health now: its history, with the charge in progress counted once."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from relaxtrack.estimation.fused.health import Health
from relaxtrack.estimation.fused.verdict import Verdict, range_causes
from relaxtrack.estimation.types import OK, Bools, Floats

# These say that an earlier figure no longer describes the cell. Other refusals only lack news.
CONTRADICTIONS = ("misfit", "below_range", "above_range")


class Ledger:
    def __init__(self, cells: int) -> None:
        self._history = Health.unknown(cells)
        self._open: Verdict | None = None
        self._changed = np.zeros(cells, dtype=bool)
        self._cycles = self._days = 0.0  # since the history was last brought up to date
        self.status: tuple[str, ...] = ("no_estimate",) * cells
        self._refresh()

    @property
    def hopeless(self) -> bool:
        """Whether no cell fits the profile in the charge in progress."""
        return self._open is not None and set(self._open.status) <= {*CONTRADICTIONS, "current_too_high"}

    def wear(self, cycles: float, elapsed_s: float) -> None:
        self._cycles += cycles
        self._days += elapsed_s / 86400
        if self._open is None and (self._cycles > 1 or self._days > 1):
            self._age()
            self._refresh()

    def enter(self, verdict: Verdict) -> Verdict:
        """Replace the open charge's estimate. Returns it corrected by what deep cycles have taught."""
        self._age()
        self._open = verdict = verdict.still_refusing(self._open) if self._open else verdict
        self._note(verdict.status)
        self._refresh()
        soh, soh_std = self._history.corrected(verdict.soh, verdict.soh_std)
        jumped = self._history.jumped(soh, soh_std)
        return replace(
            verdict,
            soh=np.where(jumped, verdict.soh, soh),
            soh_std=np.where(jumped, verdict.soh_std, soh_std),
        )

    def close_charge(self) -> None:
        self._history, self._changed = self._with_open()
        self._open = None

    def enter_capacity(self, soh: Floats, soh_std: Floats, lowest_calibrated_soh: float) -> Verdict:
        self._age()
        causes = {"no_deep_cycle": np.isnan(soh), **range_causes(soh, (lowest_calibrated_soh, 1.0))}
        status = np.select(list(causes.values()), list(causes), OK)
        hide = np.where(status == OK, 1.0, np.nan)
        soh, soh_std = soh * hide, soh_std * hide
        self._changed |= self._history.jumped(soh, soh_std)
        self._history = self._history.with_capacity(soh, soh_std)
        self._note(tuple(np.where(causes["no_deep_cycle"], self.status, status).tolist()))
        self._refresh()
        return Verdict(hide * np.nan, hide * np.nan, soh, soh_std, tuple(status.tolist()))

    def forget(self, cells: Bools) -> None:
        self._history = self._history.forgetting(cells)
        self._changed &= ~cells
        if self._open is not None:
            self._open = replace(self._open, soh=np.where(cells, np.nan, self._open.soh))
        self.status = tuple(np.where(cells, "no_estimate", self.status).tolist())
        self._refresh()

    def snapshot(self) -> dict[str, Any]:
        health, changed = self._with_open()
        return {"health": health.to_dict(), "changed": changed.tolist(), "status": list(self.status)}

    def restore(self, stored: Mapping[str, Any]) -> None:
        cells = len(self.status)
        if not len(stored["status"]) == len(stored["changed"]) == cells:
            raise ValueError(f"the stored health is of {len(stored['status'])} cells, not {cells}")
        self._history = Health.from_dict(stored["health"], cells)
        self._changed = np.array(stored["changed"], dtype=bool)
        self.status = tuple(map(str, stored["status"]))
        self._refresh()

    def _note(self, status: tuple[str, ...]) -> None:
        """A charge that has said nothing yet does not undo what an earlier one found."""
        self.status = tuple(
            old if new in ("too_little_charge", "uninformative") and old in (OK, *CONTRADICTIONS) else new
            for old, new in zip(self.status, status, strict=True)
        )

    def _age(self) -> None:
        self._history = self._history.aged(self._cycles, self._days)
        self._cycles = self._days = 0.0

    def _with_open(self) -> tuple[Health, Bools]:
        history, verdict = self._history, self._open
        if verdict is None:
            return history, self._changed
        jumped = history.jumped(*history.corrected(verdict.soh, verdict.soh_std))
        return history.with_charge(verdict.soh, verdict.soh_std), np.where(verdict.ok, jumped, self._changed)

    def _having(self, *statuses: str) -> Bools:
        return np.array([status in statuses for status in self.status])

    def _refresh(self) -> None:
        health, changed = self._with_open()
        # An early figure that the rest of its own charge withdrew leaves nothing for OK to stand on.
        withdrawn = self._having(OK) & np.isnan(health.soh)
        if withdrawn.any():
            self.status = tuple(np.where(withdrawn, "uninformative", self.status).tolist())
        hide = np.where(self._having(*CONTRADICTIONS), np.nan, 1.0)
        self.soh, self.soh_std = health.soh * hide, health.soh_std * hide
        self.fitting = np.where(self._having("misfit"), np.nan, 1.0)
        self.changed_cells = tuple((np.flatnonzero(changed) + 1).tolist())
