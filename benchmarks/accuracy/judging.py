"""The rules by which an analysis is held against the truth."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from benchmarks.accuracy.scoring import Score
from relaxtrack.estimation.types import INTERVAL_STDS, Belief, Estimate, Finding
from relaxtrack.logs.analyze import Analysis

HOUR_S, DAY_S = 3600.0, 86400.0
WRONG_BY, WRONG_STDS = 0.03, 3.0
GRACE_S = 5 * HOUR_S  # after a cell really changes
REAL_CHANGE = 0.02  # of SOH, from one row of the truth to the next
ANY_LEVEL = ("info", "watch", "act")
EVER_WRONG = "ever confidently wrong"

Named = tuple[str, int | None]  # a finding's kind and one of its cells; None for the whole pack
Shown = tuple[float, Belief | Estimate]  # figures that the owner could see, and when


@dataclass(frozen=True)
class Errors:
    """Of one quantity, as fractions. NaN where there was no figure."""

    error: np.ndarray
    std: np.ndarray

    @classmethod
    def pooled(cls, parts: Iterable["Errors"]) -> "Errors":
        parts = list(parts)
        return cls(*(np.concatenate([np.ravel(getattr(p, k)) for p in parts]) for k in ("error", "std")))

    @classmethod
    def one(cls, error: float, std: float = np.nan) -> "Errors":
        return cls(np.array([error]), np.array([std]))

    @property
    def score(self) -> Score:
        return Score.of(np.ravel(self.error), np.ravel(self.std))

    @property
    def bar(self) -> float:
        """The mean half-width of the 95 % interval, in points."""
        known = self.std[~np.isnan(self.error)]
        return 100 * INTERVAL_STDS * float(known.mean()) if known.size else np.nan

    @property
    def worst(self) -> float:
        return 100 * float(np.fmax.reduce(np.abs(self.error), axis=None))

    @property
    def confidently_wrong(self) -> np.ndarray:
        # A figure with no bar claims to be exact.
        return np.abs(self.error) > np.maximum(WRONG_BY, WRONG_STDS * np.nan_to_num(self.std))


class Count(NamedTuple):
    found: int
    out_of: int = 1


@dataclass(frozen=True)
class Outcome:
    """Of one case. The table pools each figure over the cases that have it."""

    figures: dict[str, Errors | Count]
    notes: list[str] = field(default_factory=list)  # for the case's line under --verbose
    detail: list[str] = field(default_factory=list)  # further lines, when that is given twice


@dataclass(frozen=True)
class Truth:
    """Each cell's SOC and SOH as (rows, cells), each on its own clock. NaN where it is not known."""

    soc_s: np.ndarray
    soc: np.ndarray
    soh_s: np.ndarray
    soh: np.ndarray

    def at(self, quantity: str, time_s: np.ndarray) -> np.ndarray:
        if quantity == "soc":
            return at_times(time_s, self.soc_s, self.soc)
        soh = at_times(time_s, self.soh_s, self.soh)
        return soh if quantity == "soh" else versus_pack(soh)

    def just_changed(self, time_s: np.ndarray, grace_s: float) -> np.ndarray:
        changed = np.zeros(time_s.size, dtype=bool)
        for row in np.flatnonzero((np.abs(np.diff(self.soh, axis=0)) > REAL_CHANGE).any(axis=1)):
            changed |= (time_s > self.soh_s[row]) & (time_s <= self.soh_s[row + 1] + grace_s)
        return changed

    def errors(self, quantity: str, shown: Sequence[Shown]) -> Errors:
        """As (shown, cells). An estimate has no soh_vs_pack."""
        unknown = np.full(self.soh.shape[1], np.nan)
        value, std = (
            np.array([getattr(figures, name, unknown) for _, figures in shown]).reshape(-1, unknown.size)
            for name in (quantity, f"{quantity}_std")
        )
        return Errors(value - self.at(quantity, np.array([at_s for at_s, _ in shown])), std)


def versus_pack(soh: np.ndarray) -> np.ndarray:
    return soh - np.median(soh, axis=-1, keepdims=True)


def named(findings: Iterable[Finding], levels: tuple[str, ...] = ("watch", "act")) -> set[Named]:
    return {(f.kind, cell) for f in findings if f.level in levels for cell in f.cells or (None,)}


def is_among(wanted: Named, names: Iterable[Named]) -> bool:
    """A finding that is due for no cell in particular may name any."""
    return any(kind == wanted[0] and wanted[1] in (None, cell) for kind, cell in names)


def unfounded(names: Iterable[Named], real: Iterable[Named]) -> list[Named]:
    real = list(real)
    return [name for name in names if not any(is_among(cause, [name]) for cause in real)]


def in_words(names: Iterable[Named]) -> list[str]:
    return sorted(kind if cell is None else f"{kind} {cell}" for kind, cell in names)


def at_times(time_s: np.ndarray, known_s: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.column_stack([np.interp(time_s, known_s, column) for column in values.T])


def states_shown(analysis: Analysis) -> list[Shown]:
    return [(state.time_s, state.belief) for state in (*analysis.states, analysis.state)]


def all_shown(analysis: Analysis) -> list[Shown]:
    return [*states_shown(analysis), *((estimate.time_s, estimate) for estimate in analysis.estimates)]


def wrong_figures(shown: Sequence[Shown], truth: Truth, grace_s: float | None = GRACE_S) -> list[str]:
    """When each quantity was confidently wrong, and its worst. With no grace_s, no change excuses it."""
    shown_s = np.array([at_s for at_s, _ in shown])
    excused = np.zeros(shown_s.size, dtype=bool) if grace_s is None else truth.just_changed(shown_s, grace_s)
    found, hours = [], (shown_s - shown_s.min()) / HOUR_S
    for quantity in ("soh", "soc", "soh_vs_pack"):
        errors = truth.errors(quantity, shown)
        wrong = errors.confidently_wrong & ~excused[:, None]
        if wrong.any():
            row, cell = np.unravel_index(np.where(wrong, np.abs(errors.error), 0).argmax(), wrong.shape)
            when_h = hours[wrong.any(axis=1)]
            found.append(
                f"WRONG {quantity} {when_h.size} times from {when_h.min():.1f} to {when_h.max():.1f} h, "
                f"worst cell {cell + 1} at {hours[row]:.1f} h: {100 * errors.error[row, cell]:+.1f} "
                f"with std {100 * errors.std[row, cell]:.1f}"
            )
    return found


def confidently_wrong(analysis: Analysis, time_s: np.ndarray, soc: np.ndarray, soh: np.ndarray) -> list[str]:
    """Over every estimate and state, against the truth at time_s."""
    return wrong_figures(all_shown(analysis), Truth(time_s, soc, time_s, soh))
