"""Every constant of the paper's methods, with its source or reason.

"Paper" marks those that the paper gives. The rest are this project's judgement, made with the sets of
docs/accuracy.md in view. Floors that only keep a division finite stay beside their sums.
"""

import numpy as np

# The OCV surface.
ORDER = 9  # paper: a ninth-order polynomial in SOC
ROOM_C = 25.0  # assumed where no temperature is given
MIN_POINTS = 4  # fewer do not show a curve's bend
DISTINCT_SOH = 0.03  # closer ages differ more from cell to cell than with age
DISTINCT_C = 4.0  # closer temperatures are one room on different days
FIT_EMPHASIS = ((0.05, 0.4, 0.6, 0.88, 1.0), (0.03, 0.15, 1.0, 1.0, 0.15))  # SOC, weight: where pauses fall
ERROR_SOC = np.linspace(0.0, 1.0, 21)  # the grid of a stored profile's errors, so part of its format
ERROR_SMOOTHING_SOC = 0.025  # half of that grid's spacing
MIN_OCV_ERROR_V, MIN_SLOPE_ERROR = 0.002, 0.01  # no fit is trusted beyond a monitor's accuracy
LONE_OCV_ERROR_V, LONE_SLOPE_ERROR = 0.004, 0.025  # few curves say little about the next cell
SOH_REACH = 0.05  # the trend with age is followed this far past the calibrated ages, then held
AGEING_STEP_SOH = 0.005  # for a central difference: well inside the spacing of the ages
INVERSE_TOLERANCE = 1e-5  # of a Newton step, which leaves about its square
ROUGH_TOLERANCE = 1e-2  # the same within the iteration, whose last steps are far smaller anyway
INVERSE_STEPS = 40  # enough for bisection alone

# The rest.
PAPER_REST_S = 120.0  # paper: the longest x3 that it recommends
X1_S = 10.0  # paper: one RC pair does not describe the seconds before this
MIN_TAU_S, MAX_TAU_S = 8.0, 300.0  # a quicker decay is over by x1, and a slower one looks straight by x3
USUAL_TAU_S = 60.0  # where the readings cannot tell: the middle of that range, on a log scale
USUAL_RATE, USUAL_RATE_STD = 1 / USUAL_TAU_S, 1 / 90  # of 1/tau, so that 36 to 180 s is within one std
SOLVED_RATE_ERROR = 0.25  # a closed form that is less sure than this leans on the usual rate
USUAL_NOISE_V = 0.0005  # of a monitor that reports millivolts
MAX_STRETCH = 2.0  # of rest_s, for a slow monitor: the whole budget of a charge
POINT_WIDTH = 1 / 6  # of x3 - x1 is averaged into each point, which leaves the three well apart
TAU_DRIFT = 0.03  # between two pauses of one charge, which are close in SOC and temperature
REST_BINS = 30  # several to each of the three points
SHOWN_POINTS = 20  # enough to draw the decay
LOAD_ERROR = 0.3  # of the RC voltage of a current that flows in the rest: real cells are not linear

# The slope before it.
SPAN_SOC = 0.04  # it is measured over this much charge: some 30 mV, against readings of 1 mV
SPAN_BINS = 16  # enough to tell scatter from a bend
MIN_BINS = 3  # a line, and one more to show its scatter
LEAST_BINS = 5  # are kept, however soon after the start of the charge
TAIL_BINS = 3  # are averaged for the voltage just before the stop
CHARGING_SHARE = 0.3  # of the current before the stop: a bin with less is not of the charge
SETTLING_S = 2 * X1_S  # after the current rises, what is faster than the RC pair has yet to settle
TRANSIENT_S = 4 * USUAL_TAU_S  # the start of a charge is left out of the slope, if enough bins follow
FILTER_TAUS_S = np.geomspace(MIN_TAU_S, MAX_TAU_S, 24)  # a cell's tau is known only after the pause
LEAST_RC_SHARE = 0.05  # of the current has reached R2, or R2 would be a ratio of two noises
UNSETTLED_SHARE = 0.3  # of a transient is wrong, as real cells have more than one RC pair

# The iteration.
MAX_ITERATIONS = 60  # reaches the tolerance for L up to about 0.85
SOH_TOLERANCE = 1e-4  # far below any error bar
SOH_BOUNDS = (0.1, 2.0)  # only keep a diverging step finite

# Where to pause.
SECOND_PAUSE_SOC = 0.05  # paper: the charge between its rests
PAIRED_SOC = (0.02, 0.12)  # closer rests differ mostly by noise; further apart, dR is no straight line
SEARCHED_SOC = np.linspace(0.15, 0.95, 161)  # below, a charge has barely begun; above, it is about to end
MIN_SLOPE_V = 0.25  # on a flatter curve a millivolt is too much of the rise that is measured
MAX_WINDOW_SOH_STD = 0.12  # no better than knowing nothing: UNKNOWN_SOH_STD
MIN_CONVERGENT_SHARE = 0.8  # of the calibrated ages: the fit is least sure at the ends
MAX_ITERATION_ERROR = 0.025  # from perfect readings: more means a rival fixed point
LEAST_WINDOW_CONTRACTION = 0.05  # 1 - L; at that, a place is already out of the running
MIN_WIDTH_SOC = SPAN_SOC  # a window must hold the slope's span
USUAL_START_SOC = 0.6  # many charges start this high, and never cross a lower window
PLACING_SOC_STD = 0.06  # cells differ, and before the first pause SOC is only roughly known
WAITS_SOC = np.arange(0.0, 0.9, 0.005)[:, None]  # the candidates, as fine as SEARCHED_SOC
RECONSIDER_SOC = 0.002  # under half of that step
SAMPLED_CELLS = 32  # stand for a longer string, to bound the work
FULL_SOC = 0.98  # the fullest cell ends the charge about here

# Error bars and refusals, which the paper does not give.
WINDOW_MARGIN_SOC = PLACING_SOC_STD / 2  # a pause aimed at the window may miss it by this
MAX_SOH_STD = 0.15  # above the window's own limit, so that a pause taken in it gives figures
WORN_OUT_SOH = 0.7  # the usual end of life, and of calibration data
IMPLAUSIBLE_GAIN = 0.4  # in SOH over the newest calibrated cell: more than any cell beats its label by
CURRENT_GAIN_ERROR = 0.005  # a common class of shunt
# How much the overpotential changes per unit of SOC, as a share of itself: all of it unseen with one
# pause, and with two the part that is not a straight line.
UNSEEN_DR, LEFTOVER_DR = 0.35, 0.15
UNRELAXED_SHARE = 0.15  # of the RC voltage: what is too slow for a short rest to show
UNSEEN_AGE_SLOPE, UNSEEN_AGE_V = 0.7, 0.15  # how the curve may differ, per unit of SOH past the calibration
LEAST_CONTRACTION = 0.02  # 1 - L; at that, the bar is already past MAX_SOH_STD
UNKNOWN_SOH, UNKNOWN_SOH_STD = 0.9, 0.12  # cells in use, from worn out to a little over their label
CANDIDATE_SOH = np.linspace(0.6, 1.1, 26)  # rival ages, over that range
RIVAL_GRID = 1000  # voltages: across a whole string they are then under a millivolt apart
CANDIDATE_PRIOR = np.interp(CANDIDATE_SOH, [0.6, 0.75, 1.02, 1.1], [0.1, 1.0, 1.0, 0.1])  # its ends are rare

# Tracking.
MEMORY_S = 600.0  # model and sensor errors persist this long, so faster readings are no new evidence
COUNTING_ERROR_C = 0.01  # an offset smaller than this passes for a rest
OVERPOTENTIAL_ERROR = 0.3  # a measured circuit, at another SOC and temperature
UNMEASURED_OVERPOTENTIAL_ERROR = 1.0  # the profile's resistance may be out by a factor of two
RC_ERROR = 0.1  # of the current through R2, for a wrong tau
USUAL_R2_SHARE = 0.4  # of the resistance: the first author's model has 0.05 of 0.13 ohm
USUAL_SLOPE_V = 1.0  # per unit of SOC, on the upper half of a layered oxide's curve
HYSTERESIS_V = 0.01  # the surface is that of a charge
READ_SOC_STD = 0.02  # of an SOC read off the curve: that hysteresis, both ways, on that slope
GAP_SOC_STD, GAP_RC_STD_C = 0.3, 0.3  # anything may have happened: the spread of a uniform guess
DRIFT_SOC_PER_S = 0.001 / 86400  # of one cell from the rest: 3 % a month of self-discharge
BLEED_SOC_PER_S = 0.02 / 3600  # a passive balancer on a small cell: 50 mA of 2.5 Ah
GATE = 4.0  # standard deviations: the errors have long tails
LOST_AFTER_S = 5 * USUAL_TAU_S  # outside the gate for longer than any transient
REVIEW_S = 30.0  # between choices of the reference cell, which cost a pass over the string
LONG_REST_S = 6 * MAX_TAU_S  # after which a voltage is the OCV
UNRELAXED_V = 0.02  # at rest for an unknown time
MAX_SOC_STD = 0.2  # a wider figure is hardly better than that uniform guess
AGREEING_STDS, BETTER_SHARE = 2.0, 0.7  # tracking is kept if it agrees and has half the variance
RELINEARISE_SOC_STD, RELINEARISATIONS = 0.05, 6  # beyond this the curve is not straight; Newton needs few
