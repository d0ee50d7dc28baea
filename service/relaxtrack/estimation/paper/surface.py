"""OCV(SOC, SOH, T) as ninth-order polynomials in SOC, and the fit that makes one from measured curves."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from relaxtrack.estimation.paper.constants import (
    AGEING_STEP_SOH,
    ERROR_SOC,
    INVERSE_STEPS,
    INVERSE_TOLERANCE,
    MIN_OCV_ERROR_V,
    MIN_SLOPE_ERROR,
    ORDER,
    ROOM_C,
    SOH_REACH,
)
from relaxtrack.estimation.paper.regression import OcvCurve, regress
from relaxtrack.estimation.types import Floats, Ints, from_json

__all__ = ["OcvCurve", "OcvSurface", "Polynomials", "fit_surface"]


@dataclass(frozen=True)
class Polynomials:
    """One OCV(SOC) curve for each cell: the surface at that cell's SOH and temperature."""

    coefficients: Floats  # (ORDER + 1, ...), ascending powers

    def value(self, soc: ArrayLike) -> Floats:
        total = self.coefficients[-1] * np.asarray(soc, dtype=np.float64)
        for coefficient in self.coefficients[-2:0:-1]:
            total += coefficient
            total *= soc
        return np.asarray(total + self.coefficients[0])

    def derivative(self) -> "Polynomials":
        return self._derivative

    @cached_property
    def _derivative(self) -> "Polynomials":
        powers = np.arange(1.0, len(self.coefficients)).reshape(-1, *[1] * (self.coefficients.ndim - 1))
        return Polynomials(self.coefficients[1:] * powers)

    def invert(
        self,
        ocv_v: Floats,
        low: float,
        high: float,
        guess: Floats | None = None,
        tolerance: float = INVERSE_TOLERANCE,
    ) -> Floats:
        """The SOC in [low, high] nearest to ocv_v, by Newton steps kept inside a shrinking bracket."""
        slopes = self.derivative()
        soc = np.array((low + high) / 2) if guess is None else guess
        # Starting outside the range lets a step land on its ends.
        below, above = np.array(low - 1.0), np.array(high + 1.0)
        for _ in range(INVERSE_STEPS):
            excess_v = self.value(soc) - ocv_v
            step = np.clip(soc - excess_v / np.maximum(slopes.value(soc), 1e-6), low, high)
            moving = np.abs(step - soc) > tolerance
            if not moving.any():
                return np.asarray(step)
            below, above = np.where(excess_v < 0, soc, below), np.where(excess_v > 0, soc, above)
            soc = np.where(moving & ((step <= below) | (step >= above)), (below + above) / 2, step)
        return soc


@dataclass(frozen=True, eq=False)
class OcvSurface:
    """Arguments broadcast against each other. An unknown temperature is taken as 25 °C."""

    soh: Floats  # ascending
    temperatures_c: Floats  # ascending
    coefficients: Floats  # (temperatures, soh, ORDER + 1), ascending powers of SOC
    fitted_soc: tuple[float, float] = (0.0, 1.0)  # what the data covered
    # How far real cells lie from the surface, at each of ERROR_SOC: in volts, and as a share of the slope.
    ocv_error_v: Floats = field(default_factory=lambda: np.full(ERROR_SOC.size, MIN_OCV_ERROR_V))
    slope_error: Floats = field(default_factory=lambda: np.full(ERROR_SOC.size, MIN_SLOPE_ERROR))

    def __post_init__(self) -> None:
        for name, axis in (("SOH", self.soh), ("temperature", self.temperatures_c)):
            if axis.ndim != 1 or not axis.size or not np.isfinite(axis).all() or (np.diff(axis) <= 0).any():
                raise ValueError(f"the OCV surface's {name} grid must be a list of rising numbers")
        expected = (self.temperatures_c.size, self.soh.size, ORDER + 1)
        if self.coefficients.shape != expected or not np.isfinite(self.coefficients).all():
            raise ValueError(f"the OCV surface needs finite coefficients of shape {expected}")
        for errors in (self.ocv_error_v, self.slope_error):
            if errors.shape != ERROR_SOC.shape or not (np.isfinite(errors) & (errors > 0)).all():
                raise ValueError(f"the OCV surface's errors must be {ERROR_SOC.size} positive numbers")
        if self.soc_range[1] <= self.soc_range[0]:
            raise ValueError("the OCV does not rise with SOC anywhere: check the sign of the current")

    @cached_property
    def soc_range(self) -> tuple[float, float]:
        """The longest stretch of SOC on which every curve rises. Nothing outside it is used."""
        soc = np.linspace(*self.fitted_soc, 401)
        curves = Polynomials(self.coefficients.reshape(-1, 1, ORDER + 1).transpose(2, 0, 1))
        stretches = true_runs((curves.derivative().value(soc) > 1e-3).all(axis=0))
        first, last = max(stretches, key=lambda run: run[1] - run[0], default=(0, 0))
        return float(soc[first]), float(soc[last])

    @cached_property
    def _table(self) -> Floats:
        return np.ascontiguousarray(self.coefficients.reshape(-1, ORDER + 1).T)

    def at(self, soh: ArrayLike, temperature_c: ArrayLike | None = None) -> Polynomials:
        older, _, age = _bracket(self.soh, np.asarray(soh, dtype=np.float64), SOH_REACH)
        if self.temperatures_c.size == 1:
            return Polynomials(self._blend(older, age))
        celsius = np.asarray(ROOM_C if temperature_c is None else temperature_c, dtype=np.float64)
        below, above, share = _bracket(self.temperatures_c, np.where(np.isnan(celsius), ROOM_C, celsius), 0.0)
        starts = (below * self.soh.size, above * self.soh.size)
        cold, warm = (self._blend(start + older, age) for start in starts)
        return Polynomials(cold + (warm - cold) * share)

    @cached_property
    def _rises(self) -> Floats:
        """From each column of the table to the next."""
        return np.diff(self._table, append=self._table[:, -1:])

    def _blend(self, older: Ints, share: Floats) -> Floats:
        blend = self._rises.take(older, axis=1, mode="clip")
        blend *= share
        blend += self._table.take(older, axis=1, mode="clip")
        return blend

    def ocv_v(self, soc: ArrayLike, soh: ArrayLike, temperature_c: ArrayLike | None = None) -> Floats:
        return self.at(soh, temperature_c).value(soc)

    def slope_v(self, soc: ArrayLike, soh: ArrayLike, temperature_c: ArrayLike | None = None) -> Floats:
        """dOCV/dSOC."""
        return self.at(soh, temperature_c).derivative().value(soc)

    def curvature_v(self, soc: ArrayLike, soh: ArrayLike, temperature_c: ArrayLike | None = None) -> Floats:
        """The second derivative in SOC."""
        return self.at(soh, temperature_c).derivative().derivative().value(soc)

    def ageing(self, soh: ArrayLike, temperature_c: ArrayLike | None = None) -> Polynomials:
        """dOCV/dSOH as a function of SOC."""
        step = AGEING_STEP_SOH
        older, newer = (self.at(np.add(soh, side), temperature_c).coefficients for side in (-step, step))
        return Polynomials((newer - older) / (2 * step))

    def soc(self, ocv_v: ArrayLike, soh: ArrayLike, temperature_c: ArrayLike | None = None) -> Floats:
        """The inverse. NaN for a voltage that the surface does not reach within soc_range."""
        curves, volts = self.at(soh, temperature_c), np.asarray(ocv_v, dtype=np.float64)
        soc = curves.invert(volts, *self.soc_range, self.rough_soc(volts))
        return np.where(np.abs(curves.value(soc) - volts) < 1e-5, soc, np.nan)

    def rough_soc(self, ocv_v: Floats) -> Floats:
        """On a new cell's curve, to begin a search from."""
        return np.asarray(np.interp(ocv_v, *self._new_curve))

    @cached_property
    def _new_curve(self) -> tuple[Floats, Floats]:
        soc = np.linspace(*self.soc_range, 101)
        return self.ocv_v(soc, 1.0), soc

    def errors(self, soc: ArrayLike) -> tuple[Floats, Floats]:
        """One standard deviation of a real cell's OCV, and of its relative slope, about the surface."""
        at = np.asarray(soc, dtype=np.float64)
        return np.interp(at, ERROR_SOC, self.ocv_error_v), np.interp(at, ERROR_SOC, self.slope_error)

    def widened(self, ocv_error_v: float, slope_error: float) -> "OcvSurface":
        """The same surface with more error allowed for, as when it was made from another kind of cell."""
        return replace(
            self,
            ocv_error_v=np.hypot(self.ocv_error_v, ocv_error_v),
            slope_error=np.hypot(self.slope_error, slope_error),
        )

    def to_dict(self) -> dict[str, Any]:
        return {name: np.asarray(getattr(self, name)).tolist() for name in self.__dataclass_fields__}

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "OcvSurface":
        try:
            arrays = {name: from_json(stored[name]) for name in cls.__dataclass_fields__}
            low, high = arrays.pop("fitted_soc").tolist()
            fitted_soc = float(low), float(high)
        except KeyError as error:
            raise ValueError(f"the OCV surface lacks {error}") from error
        except (TypeError, ValueError) as error:
            raise ValueError(f"the OCV surface is malformed: {error}") from error
        return cls(fitted_soc=fitted_soc, **arrays)


def fit_surface(curves: Sequence[OcvCurve]) -> OcvSurface:
    """Fit any number of ages and temperatures. ValueError if the curves cannot give a surface."""
    return OcvSurface(*regress(curves))


def true_runs(mask: ArrayLike) -> list[tuple[int, int]]:
    """The first and last index of each stretch of True."""
    edges = np.flatnonzero(np.diff(np.asarray(mask, dtype=int), prepend=0, append=0))
    return list(zip(edges[::2].tolist(), (edges[1::2] - 1).tolist(), strict=True))


def _bracket(grid: Floats, values: Floats, reach: float) -> tuple[Ints, Ints, Floats]:
    """The grid points on either side of each value, and its share of the way between them."""
    if grid.size == 1:
        only = np.zeros(values.shape, dtype=np.intp)
        return only, only, values * 0.0
    held = np.minimum(np.maximum(values, grid[0] - reach), grid[-1] + reach)
    if values.size > 500 and np.ptp(np.diff(grid)) < 1e-9:  # on an even grid, dividing beats searching
        place = (held - grid[0]) / (grid[1] - grid[0])
        lower = np.fmin(np.fmax(place, 0.0), grid.size - 2).astype(np.intp)
        return lower, lower + 1, place - lower
    lower = np.searchsorted(grid[1:-1], values)
    return lower, lower + 1, (held - grid[lower]) / (grid[lower + 1] - grid[lower])
