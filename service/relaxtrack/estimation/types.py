"""What goes into and comes out of every method. Arrays run over cells, and NaN means unknown."""

import math
import operator
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Literal, NamedTuple, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Bools: TypeAlias = NDArray[np.bool_]
Ints: TypeAlias = NDArray[np.intp]
Method: TypeAlias = Literal["fused", "single", "dr"]
Trigger: TypeAlias = Literal["rest", "progress", "charge_end", "deep_cycle"]
Level: TypeAlias = Literal["act", "watch", "info"]
Kind: TypeAlias = Literal[
    "capacity_dropped",
    "self_discharge",
    "low_capacity",
    "worn",
    "high_resistance",
    "imbalance",
    "unflagged_balancing",
    "current_sensor",
    "voltage_sensor",
    "settings",
]

OK = "ok"
INTERVAL_STDS = 1.96  # either side of a value, for a 95 % interval


@dataclass(slots=True)  # not frozen, as that makes it five times slower to build
class Sample:
    """One screened reading of a string. Every value in it may be believed."""

    time_s: float  # strictly increasing, whatever the sender's clock does
    current_a: float  # charging is positive
    voltages_v: Floats  # NaN where there is no new, trustworthy reading
    temperatures_c: Floats | None = None  # one per cell
    ages_s: Floats | None = None  # how long before time_s each voltage was read, at this same current
    balancing: Bools | None = None  # these cells are being bled
    after_gap: bool = False  # the charge that flowed since the previous sample is unknown
    resting: bool = False  # no current flows, as far as the sensor can tell
    stepped: bool = False  # the current has changed by more than it wanders, since the previous sample
    skewed: bool = False  # the voltages show a step that the current does not: it is late, or was missed
    noise_v: float = 0.001  # standard deviation of one reading, rounding included; not what cells share
    resolution_v: float = 0.001  # the smallest change that the monitor reports
    interrupted: bool = False  # within minutes of a charge stopping short; a load or a parallel pack may flow
    lost: Bools | None = None  # these channels are dead, so their last readings no longer stand


@dataclass(frozen=True, slots=True)
class Samples:
    """A run of samples, field by field. None of them is skewed or comes after a gap."""

    time_s: list[float]
    current_a: list[float]
    voltages_v: Floats  # (rows, cells), like the next three
    temperatures_c: Floats | None  # a row of NaN where the sample has none
    ages_s: Floats | None
    balancing: Bools | None
    resting: list[bool]
    stepped: list[bool]
    noise_v: list[float]
    resolution_v: list[float]
    interrupted: list[bool]
    lost: Bools | None  # the same throughout

    def __len__(self) -> int:
        return len(self.time_s)

    def __getitem__(self, row: int) -> Sample:
        celsius, ages_s, balancing = self.temperatures_c, self.ages_s, self.balancing
        return Sample(
            self.time_s[row],
            self.current_a[row],
            self.voltages_v[row],
            None if celsius is None or math.isnan(celsius.item(row, 0)) else celsius[row],
            None if ages_s is None else ages_s[row],
            balancing[row] if balancing is not None and np.count_nonzero(balancing[row]) else None,
            resting=self.resting[row],
            stepped=self.stepped[row],
            noise_v=self.noise_v[row],
            resolution_v=self.resolution_v[row],
            interrupted=self.interrupted[row],
            lost=self.lost,
        )


@dataclass(frozen=True, slots=True)
class RestCurve:
    """The rest behind an estimate, thinned to a few points, for people to look at."""

    time_s: Floats  # since the current stopped
    measured_v: Floats  # (points, cells)
    fitted_v: Floats  # (points, cells)


@dataclass(frozen=True, slots=True)
class Estimate:
    """One measurement of every cell, as of the latest sample. SOC and SOH are NaN unless status is OK."""

    time_s: float
    method: Method
    trigger: Trigger
    soc: Floats
    soh: Floats
    soc_std: Floats
    soh_std: Floats
    capacity_ah: Floats
    ocv_v: Floats
    r1_ohm: Floats
    r2_ohm: Floats
    tau_s: Floats
    status: tuple[str, ...]
    rest: RestCurve | None = None


@dataclass(frozen=True, slots=True)
class Finding:
    """Something that is wrong, in the words that every view shows."""

    kind: Kind
    level: Level
    cells: tuple[int, ...]  # numbered from 1; empty for the whole pack
    text: str  # the evidence, with its figure, and what to do


@dataclass(frozen=True, slots=True)
class Evidence:
    """The readings behind the findings, thinned to a few hundred points, for people to look at."""

    time_s: Floats  # before the latest sample, so never positive
    current_a: Floats
    pack_soc: Floats  # of the median cell
    voltages_v: Floats  # (points, cells)
    lead_ah: Floats  # (points, cells): the charge that each cell holds beyond the median one; NaN if unseen


def _unknown() -> Floats:
    return np.empty(0)


@dataclass(frozen=True, slots=True)
class Belief:
    """All that is known of every cell now: earlier charges and tracking included."""

    soc: Floats
    soc_std: Floats
    soh: Floats
    soh_std: Floats
    resistance_ohm: Floats
    status: tuple[str, ...]  # of the latest estimate; "no_estimate" before the first
    current_offset_a: float = float("nan")  # what the current sensor reads at zero
    changed_cells: tuple[int, ...] = ()  # from 1: their health jumped, so their history began again
    # A method that does not compare the cells leaves these out, and they become NaN.
    soh_vs_pack: Floats = field(default_factory=_unknown)  # less the median cell's
    soh_vs_pack_std: Floats = field(default_factory=_unknown)
    self_discharge_per_day: Floats = field(default_factory=_unknown)  # of SOC, beyond the median cell's
    self_discharge_per_day_std: Floats = field(default_factory=_unknown)
    findings: tuple[Finding, ...] = ()  # worst first
    next_step: str | None = None  # what would narrow the bars most
    measured_capacity_ah: float = math.nan  # the plain count of the latest run between full and cut-off
    measured_age_s: float = math.nan  # how long before the latest sample that ended

    def __post_init__(self) -> None:
        for name in COMPARED:
            if not getattr(self, name).size:
                object.__setattr__(self, name, np.full(self.soh.shape, np.nan))

    def with_soc(self, soc: Floats, soc_std: Floats) -> "Belief":
        """As `replace`, which takes a tenth of the time of a published state."""
        return self.as_of_now(soc, soc_std, self.measured_capacity_ah, self.measured_age_s)

    def as_of_now(self, soc: Floats, soc_std: Floats, measured_ah: float, measured_age_s: float) -> "Belief":
        """With all that changes between fits."""
        return Belief(soc, soc_std, *_FROM_FITS(self), measured_ah, measured_age_s)  # type: ignore[call-arg]


_FROM_FITS = operator.attrgetter(*(each.name for each in fields(Belief)[2:-2]))
COMPARED = ("soh_vs_pack", "soh_vs_pack_std", "self_discharge_per_day", "self_discharge_per_day_std")


class PauseAdvice(NamedTuple):
    wanted: bool
    reason: str  # why not, as a snake_case word; OK when wanted


@dataclass(frozen=True, slots=True)
class GaugeSettings:
    method: Method = "fused"
    rest_s: float = 120.0  # the paper's x3
    trigger_v: float | None = None  # pause at this cell voltage instead of the profile's window
    final_only: bool = False  # of a short recording: fused need not fit until it has ended
    end_of_life_soh: float = 0.8  # under this the pack is called worn
    cables: tuple[tuple[int, int], ...] = ()  # between these cells, from 1; one of each pair is read with it


def check_cables(cables: Iterable[tuple[int, int]], cells: int) -> None:
    for pair in cables:
        if abs(pair[0] - pair[1]) != 1 or not 1 <= min(pair) < cells:
            raise ValueError(f"a cable joins two neighbouring cells from 1 to {cells}, not {list(pair)}")


class Gauge(Protocol):
    """A method with its tracking. The machines say what the pack is doing; the gauge does the sums."""

    @property
    def work_due(self) -> bool:
        """Whether work() must be called before the next sample."""

    def observe(self, sample: Sample) -> None:
        """Take every sample, in any phase. Cheap: this is the hot path."""

    def observe_run(self, samples: Samples, start: int, stop: int) -> int:
        """As observe() for these rows, but only until work is due. Returns the first row not taken.

        A run is taken in order, from row 0 to its end. Other calls may come in between, except snapshot().
        """

    def begin_charge(self) -> None:
        """A charge has begun with the latest sample. Pauses and short rests do not end one."""

    def finish_rest(self, start_s: float) -> None:
        """A rest that broke into a charge at start_s, commanded or not, is now long enough to use."""

    def end_charge(self) -> None:
        """The charge is over: a long rest, a discharge or a long gap."""

    def advise_pause(self, rests_taken: int, wanted_anyway: bool) -> PauseAdvice:
        """Whether now suits a pause, given the rests finished in this charge. Cheap.

        wanted_anyway: the owner has asked, or the pack has never had a pause, so no gain need be promised.
        """

    def work(self) -> Estimate | None:
        """Do the expensive part. Returns an estimate if there is one worth publishing."""

    def catch_up(self) -> None:
        """The data has ended, as at the end of a file: whatever has not been fitted yet is now due."""

    def belief(self) -> Belief: ...

    def evidence(self) -> Evidence | None: ...

    def reset_cells(self, cells: Bools) -> None:
        """Forget these cells: they were replaced."""

    def snapshot(self) -> dict[str, Any]:
        """What must outlive a restart, as plain JSON values."""

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        """Take back a snapshot. The next sample comes after a gap. ValueError if it does not fit."""


def to_json(values: Floats) -> Any:
    """Nested lists, with None for what is not known."""
    finite = np.isfinite(values)
    if np.count_nonzero(finite) == values.size:
        return values.tolist()
    return np.where(finite, values, np.array(None)).tolist()


def from_json(values: Any, shape: tuple[int, ...] | None = None) -> Floats:
    array = np.array(values, dtype=np.float64)
    if shape is not None and array.shape != shape:
        raise ValueError(f"expected an array of shape {shape}, found {array.shape}")
    return array
