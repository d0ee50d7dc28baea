"""Every set value of the model, with its unit and its source. docs/fused.md has the equations.

Charge is in capacities of a new cell, current in C, and age in days, where a full cycle counts as a day.
A spread is one standard deviation. The sources are:

[makers]  the spread between slow or rested curves of 15 commercial cells (Sunil et al.; SimSES; Plett; Raj
          and Howey; ORNL) and the eight parameter sets of PyBaMM and About:Energy
[real]    sized on real cells in use, so that the residuals are as large as the model expects
[strings] sized on simulated strings, as no real string has had its cells measured one by one
[sheets]  data sheets of cells, monitors and balancers
[judged]  a judgement, with the reason beside it
"""

from typing import NamedTuple


class Normal(NamedTuple):
    mean: float
    std: float


class Spread(NamedTuple):
    """For a chemistry's general curve, and for a calibrated type. A partial calibration lies between."""

    general: float
    calibrated: float

    def at(self, novelty: float) -> float:
        return float((self.calibrated**2 + (novelty * self.general) ** 2) ** 0.5)


# Electrodes. [makers]


class ChemistryPrior(NamedTuple):
    cathode_v: tuple[float, ...]  # against lithium, at CATHODE_DEPTHS
    step_at: float  # the charge at which graphite's last stage begins
    silicon: float  # its share of SILICON_TAIL
    silicon_std: float
    spread_v: float  # of the cathode's broad shape, at half charge
    level_v: float  # the spread of the whole curve's level. Where it slopes, full is a voltage, and has none
    hysteresis_v: float  # between the two branches


CATHODE_DEPTHS = (-0.2, 0.0, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0, 1.3)  # below full
# fmt: off
CHEMISTRIES = {
    "lfp": ChemistryPrior(
        (3.418, 3.418, 3.418, 3.418, 3.417, 3.416, 3.415, 3.414, 3.412, 3.41, 3.408, 3.405, 3.4, 3.39),
        0.665, 0.0, 0.1, 0.003, 0.014, 0.02),
    "nmc532": ChemistryPrior(
        (4.56, 4.285, 4.22, 4.16, 4.05, 3.955, 3.885, 3.835, 3.8, 3.77, 3.745, 3.715, 3.68, 3.5),
        0.6, 0.1, 0.3, 0.032, 0.004, 0.006),
    "nmc811": ChemistryPrior(
        (4.8, 4.285, 4.2, 4.177, 4.118, 4.02, 3.94, 3.858, 3.783, 3.73, 3.69, 3.655, 3.6, 3.4),
        0.6, 0.9, 0.5, 0.018, 0.004, 0.006),
    "nca": ChemistryPrior(
        (4.6, 4.285, 4.21, 4.158, 4.055, 3.965, 3.885, 3.803, 3.733, 3.675, 3.63, 3.57, 3.52, 3.3),
        0.6, 0.2, 0.4, 0.028, 0.004, 0.006),
    "lco": ChemistryPrior(
        (4.54, 4.285, 4.223, 4.17, 4.078, 3.995, 3.94, 3.91, 3.892, 3.878, 3.868, 3.855, 3.84, 3.7),
        0.6, 0.1, 0.3, 0.022, 0.004, 0.006),
    "manganese spinel": ChemistryPrior(
        (4.5, 4.28, 4.225, 4.185, 4.14, 4.095, 4.065, 4.035, 4.0, 3.96, 3.92, 3.84, 3.72, 3.3),
        0.6, 0.0, 0.2, 0.025, 0.004, 0.004),
}
# fmt: on
LFP_KNEES = ((0.17, 0.007), (0.012, 0.035))  # volts and width: the knee at full, and the rise into it
GRAPHITE_V = 0.088  # its last plateau
GRAPHITE_STEPS = ((0.036, 1.0, 0.025), (0.085, 0.33, 0.046))  # volts, place as a share of step_at, and width
GRAPHITE_KNEE = (0.66, 0.027)  # volts and width, at empty
SILICON_TAIL = (0.3, 0.1)  # volts and width
KNEE_SLOPE_V = 25.0  # a knee goes on straight, past the ends
ELECTRODE_LOSS = 0.45  # of each electrode, for a unit of capacity lost: Birkl et al., J. Power Sources 341
ELECTRODE_LOSS_STD = 0.3


class CurveSpread(NamedTuple):
    """A Matern process along an electrode."""

    size: Spread  # in volts, or in charge for a shift
    length: float  # of charge


ANODE_LEVEL = CurveSpread(Spread(0.004, 0.0002), 0.15)
# Where each stage lies, beyond the anode's size, and how sharp it is.
ANODE_SHIFTS = CurveSpread(Spread(0.035, 0.001), 0.25), CurveSpread(Spread(0.012, 0.001), 0.07)
STAGE_STRETCH, STAGE_HEIGHT = Spread(0.45, 0.03), Spread(0.3, 0.01)  # of each stage, as shares
CATHODE_BROAD_LENGTH = 0.35
CATHODE_FINE_SHARE, CATHODE_FINE_LENGTH = 0.3, 0.08  # of a chemistry's spread_v
CATHODE_LOW_SPREAD = (0.6, 3.0)  # below this depth the broad spread grows faster, by so much of itself
CATHODE_CALIBRATED_V = 0.0006
LFP_KNEE_STRETCH = CurveSpread(Spread(0.35, 0.05), 0.03)  # as a share of its width
# They hold nearly all of those processes' variance.
ANODE_SHIFT_MODES, ANODE_MODES, CATHODE_MODES = 14, 10, 13
ANODE_SIZE, CATHODE_SIZE = Spread(0.075, 0.003), Spread(0.035, 0.002)  # as logarithms
REFERENCE_V = 0.001  # [sheets]: of the monitor

# How much of a general curve's spread remains in a calibration, for each thing that it could not see. [real]
NOVELTY_OF_ONE_CELL, NOVELTY_PER_UNSEEN_AGEING = 0.5, 2.5

# Rivals of the profile. [judged]: owners seldom mistake the chemistry, and often the exact cell.
UNLIKE_CALIBRATION_CHANCE, OTHER_CHEMISTRY_CHANCE, NO_CHEMISTRY_CHANCE = 0.02, 0.002, 0.002
LFP_ODDS = 5.0  # against each other chemistry, where none is named: half of all packs are LFP
AT_FULL_CHANCE, AT_FULL_STD = 0.25, 0.02  # packs wait at full, where LFP has the voltage of a low NMC cell
SPINEL_CHANCE = 0.02  # early electric cars have it, and no built-in profile does
UNKNOWN_CURVE_V = (3.2, 0.9)  # "none of these" is any smooth curve: its usual middle and slope
UNKNOWN_SPREAD_V, UNKNOWN_LEVEL_V = 0.25, 0.7
EVIDENCE_WEIGHT = 0.5  # [real]: the power to which a likelihood is raised, when rivals are weighed

# Health. [judged]: most packs in use are sound, some are worn, and a few are given the wrong capacity.
SOH = ((0.86, Normal(0.93, 0.075)), (0.12, Normal(0.75, 0.17)), (0.02, Normal(1.0, 0.6)))
REUSED_SOH = 0.018  # by which other chemistries are lower than LFP, as many are modules from cars
# That a pack is of the ages that its calibration spans, and no other guess is due.
CALIBRATED_AGES_CHANCE = 0.9
LEAD = Normal(0.02, 0.02)  # [strings]: of the first LFP cell to fill, over the median one
INHERITED_DOUBT = 0.1  # the chance that a figure which an earlier release stored is simply wrong
FADE_PER_DAY = Normal(0.0001, 0.00015)  # [sheets]: 2 to 5 points a year, and 20 in 1,000 to 4,000 cycles
FADE_CHANGE_PER_DAY = 0.00015  # between one stretch of life and the next
RESISTANCE_PER_FADE = Normal(2.0, 5.0)  # [real]: growth of its logarithm, for a unit of capacity lost

# Overpotentials. [real]
RESISTANCE_V = 0.1  # at 1 C, settled, at half charge and 25 degrees C
RESISTANCE_NEAR_EMPTY = (0.8, 0.08)  # its relative rise at empty, and the width of that
LOAD_WEIGHTS = (0.64, 0.1, 0.12, 0.08, 0.04, 0.015, 0.005)  # of the current and each filter
RATED_C = 0.5  # at which that resistance holds
LOG_RESISTANCE = Spread(0.9, 0.05)
LOG_RESISTANCE_FAULT = 0.7  # of a calibrated type, once a step in the current has put it in doubt
RESPONSE_SHARE = Spread(0.12, 0.03)  # of the resistance, for each filter
KINETICS_SHARE = Spread(0.15, 0.03)
ACTIVATION_SHARE = Normal(0.3, 0.6)  # beyond dynamics.ACTIVATION_K, as a share of it
LAG_S = 110.0  # by which a particle's surface runs ahead
LAG_ACTIVATION_SHARE = 1.8  # diffusion slows more in the cold than the resistance grows
LAG_SHARE = 1.0  # the spread of each electrode's lag, for a general curve
ANODE_LAG_SHARE = Spread(1.0, 0.1)
SLOW_LAG_S = Spread(120.0, 8.0)  # through the slowest filter
HYSTERESIS_V = Spread(0.008, 0.003)
ANODE_HYSTERESIS, CATHODE_HYSTERESIS = Spread(0.02, 0.004), Spread(0.004, 0.001)  # of charge

# The current sensor. [sheets]
OFFSET_C = 0.0015  # a few tenths of an amp on a 200 Ah battery
OFFSET_DRIFT_C = 0.00012  # per root of days
# An owner who has been told of an offset may zero the sensor at any time. Three deviations cover that.
ZEROING_SHARE, ZEROING_DAYS = 0.4, 2.0
LARGEST_OFFSET_C, LARGEST_OFFSET_A = 0.04, 1.5  # more than either in a pause is a real current
PAUSE_OFFSET_SHARE = Normal(0.8, 0.35)  # of a current into the pack in a pause; the rest is real
WIDEST_DEAD_BAND_C = 0.02  # BMSs report zero below 0.5 to 2 A
HIDDEN_LOAD_H = 1.0  # for how long a load inside the dead band stays the same
COARSEST_STEP_C = 0.01  # a round figure on a small cell is a cycler's setting, not a rounded reading
ASYMMETRY = 0.003  # between the sensor's two directions, with the cells' coulombic loss
WALK_PER_THROUGHPUT, WALK_PER_HOUR = 0.0012, 0.0003  # per root of each: gain and offset move with heat
GAIN = Spread(0.007, 0.002)  # of the sensor. No voltage can show it, so it is added to the bar of SOH

# How a sound cell differs from its pack. [strings]. A pack's own cells widen or narrow each of these.
OWN_STD = {
    "soh": 0.018,
    "depth": 0.012,
    "anode": 0.008,
    "cathode": 0.006,
    "leak": 0.0002,  # a day. [sheets]: 1 to 3 points a month, mostly alike
    "joint": 0.004,  # volts per C
    "resistance": 0.07,  # as a logarithm; a kelvin is 0.03
    "offset": 0.002,  # volts
    "fed": 0.001,  # of what a balancer can move
    "fade": 0.00002,  # a day
    "shape": 1.0,  # of OWN_SHAPE
    "lag": 0.1,  # of the pack's
    "hysteresis": 0.001,  # volts
    "wander": 0.0012,  # per root of days: a passive balancer that nobody reports
    "bled": 0.5,  # of what a balancer can move
}
# [judged]: a pack of reused cells is mixed, and then those spreads are so many times as wide.
MIXED_CHANCE, MIXED_TIMES = 0.2, {"soh": 3.5, "depth": 8.0}
OWN_BLED_SHARE = 0.3
OWN_SHAPE = CurveSpread(Spread(0.0007, 0.0004), 0.15)
OWN_SHAPE_MODES, OWN_WANDER_KNOTS = 6, 6
BALANCER_A, BALANCER_C = 1.5, 0.02  # [sheets]: a balancer moves the lesser of these
BALANCER_V = 0.015  # [sheets]: and starts at about this difference


class Fault(NamedTuple):
    chance: float  # for each cell
    adds: dict[str, Normal]  # to that cell's own terms


# [judged]: about half of the packs that an owner looks into have something wrong with a cell.
FAULTS = {
    # A balancer levels a weak cell at full like any other, so being level there must not vouch for it.
    "levelled": Fault(
        0.022,
        {
            "soh": Normal(-0.09, 0.06),
            "anode": Normal(0.0, 0.05),
            "cathode": Normal(0.0, 0.04),
            "resistance": Normal(0.0, 0.08),
        },
    ),
    "capacity": Fault(
        0.015,
        {
            "soh": Normal(-0.1, 0.07),
            "depth": Normal(-0.02, 0.055),
            "anode": Normal(0.01, 0.05),
            "cathode": Normal(0.01, 0.04),
            "resistance": Normal(0.0, 0.3),
            "fade": Normal(0.0, 0.0004),
        },
    ),
    # It has lost lithium alone, and its anode's stages are not where that should put them, or cannot be seen.
    "lithium": Fault(
        0.012,
        {
            "soh": Normal(-0.12, 0.06),
            "depth": Normal(0.0, 0.02),
            "anode": Normal(-0.05, 0.13),
            "cathode": Normal(0.04, 0.03),
            "resistance": Normal(0.0, 0.2),
        },
    ),
    # It is newer than the rest.
    "larger": Fault(
        0.01,
        {
            "soh": Normal(0.09, 0.07),
            "depth": Normal(0.01, 0.055),
            "anode": Normal(0.0, 0.04),
            "cathode": Normal(0.0, 0.04),
            "resistance": Normal(0.0, 0.3),
        },
    ),
    # It has lost some of its parallel cells, and so as much of each electrode as of its lithium.
    "size": Fault(
        0.002,
        {
            "soh": Normal(-0.15, 0.05),
            "depth": Normal(-0.02, 0.05),
            "anode": Normal(-0.1, 0.04),
            "cathode": Normal(-0.1, 0.04),
            "resistance": Normal(0.0, 0.2),
        },
    ),
    # It has lost one of two or three parallel cells.
    "halved": Fault(
        0.001,
        {
            "soh": Normal(-0.4, 0.08),
            "depth": Normal(-0.15, 0.2),
            "anode": Normal(-0.35, 0.1),
            "cathode": Normal(-0.35, 0.1),
            "resistance": Normal(0.0, 0.4),
        },
    ),
    # It has lost a quarter or more by wear.
    "collapse": Fault(
        0.004,
        {
            "soh": Normal(-0.3, 0.13),
            "depth": Normal(-0.12, 0.17),
            "anode": Normal(0.0, 0.08),
            "cathode": Normal(0.0, 0.08),
            "resistance": Normal(0.0, 0.4),
        },
    ),
    "imbalance": Fault(0.04, {"depth": Normal(0.02, 0.12)}),
    "leak": Fault(0.02, {"leak": Normal(0.005, 0.008), "depth": Normal(0.04, 0.08)}),
    "joint": Fault(0.03, {"joint": Normal(0.05, 0.1), "resistance": Normal(0.0, 0.3)}),
    "channel": Fault(0.01, {"offset": Normal(0.0, 0.03)}),
    "balancer": Fault(0.05, {"fed": Normal(0.4, 0.3)}),
}
# A calibration knows how its cells lose their electrodes, so this share of the doubt in those remains.
OWN_ELECTRODES = Spread(0.95, 0.3)
AGEING_FAULTS = ("levelled", "capacity", "lithium", "larger")
CAPACITY_FAULTS = (*AGEING_FAULTS, "size", "halved", "collapse")  # a cell has one of these at most
FAULT_CELLS = 4.0  # those chances count for as much as this many of the pack's own cells
EXPECTED_FAULT_CHANCE = 0.3  # for a cell that has changed, or that is read with a cable
CHANGE_CHANCE = 0.005  # that a cell drops, is replaced or is moved within the remembered readings
CHANGE = {"soh": 0.15, "depth": 0.1, "anode": 0.1, "cathode": 0.1, "joint": 0.03}
PACK_CHANGE_CHANCE = 0.002

# Degrees of freedom of the heavy-tailed priors: the fewer, the sooner the readings can widen one.
SENSOR_DOF, AGEING_DOF, CURVE_DOF, OWN_DOF, RESIDUAL_DOF = 4.0, 3.0, 14.0, 4.0, 4.0
# A current has mostly flowed for long, and sometimes has just reversed. A general START_SHARE spans both.
START_DOF = Spread(14.0, 0.5)
LEAST_SCALE = 0.7  # how far they can narrow one: a pack that fits better than real cells do may be lucky
LEAST_JITTER_SCALE = 0.5  # a monitor that averages, or reads both at once, has next to none

# What the model leaves out. [real]. Volts here are warped: see discrepancy.py.
WARP_SLOPE_V = 0.7  # on a curve steeper than this, errors are along it and not across it
WARP_STRAIGHT_SOC = (0.15, 0.92)
COMMON_WHITE_V = Spread(0.0005, 0.0002)
TRANSIENT_V = Spread(0.0012, 0.0002)
TRANSIENT_SHARE = Spread(0.1, 0.02)  # of the overpotential
TRANSIENT_CHARGE, TRANSIENT_H = 0.3, 6.0  # over which a transient error is forgotten
# Of the step in current that may have come just before the first reading. General filters are guesses.
START_SHARE = Spread(1.0, 0.1)
REVERSED_SHARE = 4.0  # the same, if it had been flowing the other way
KNEE_CHARGE = Spread(0.007, 0.001)  # how far a knee moves with the current and with time at rest
KNEE_WIDTH = 0.05
LOAD_BROAD_SHARE, LOAD_FINE_SHARE = Spread(0.3, 0.04), Spread(0.09, 0.01)  # of the overpotential
BROAD_SOC, FINE_SOC = 0.3, 0.07
RIPPLE_V, RIPPLE_SOC = Spread(0.003, 0.0001), 0.1  # the curve's detail, too fine for the latent curves
HYSTERESIS_SHAPE_V = Spread(0.006, 0.002)
ENTROPY_V_PER_K = 0.00015  # [sheets]
AGEING_SHAPE_V = 0.1  # for a unit of capacity lost within the remembered readings
CURRENT_JITTER = 0.4  # of the change between samples: current and voltage are not read at one moment
OWN_WHITE_V = 0.0005
OWN_WHITE_CHARGE = 0.0008
OWN_LOAD_SHARE = 0.015  # of the overpotential
# Of the cell's difference from the median one: it meets the curve's unknown detail at other moments.
OWN_DIFFERENCE_SHARE = Spread(0.09, 0.015)
# Of how far a reading lies beyond all of the median cell's, until the curve is fitted there.
UNSEEN_SHARE = 0.3
REPEAT_CORRELATION = 0.15  # between a cell's errors, when it passes one place again
TREND_REACH_SHARE = 0.2  # of the ages that a calibration spans: its own trend is followed so far past them
UNCALIBRATED_SHARE = 0.3  # of how far a cell is below the oldest that its profile was calibrated on
SOH_DEFINITION = Spread(0.011, 0.002)  # makers and testers put empty and full at different voltages
# A curve learned in use has its own pack's errors, times its unseen_type.
LEARNED_SOH, LEARNED_SOC = 0.06, 0.03
# For each time that the residuals exceed their usual size: a chemistry's spread over its slope.
MISFIT_SOC = 0.045
SOC_DEFINITION = Spread(0.01, 0.001)
# [strings]: of a cell's SOH against the pack. Alone, as a share of that, and of its electrodes' odd sizes.
OWN_SOH_ERROR, OWN_SOH_SHARE, OWN_ELECTRODE_SHARE = 0.003, Spread(0.05, 0.03), 0.25
