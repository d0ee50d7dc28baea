import json
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.paper.cells import CAPACITY_AH, one_rc, paused_charge, rmse, run_gauge, two_rc
from relaxtrack.estimation.paper.gauge import PaperGauge
from relaxtrack.estimation.paper.iteration import Solution
from relaxtrack.estimation.paper.uncertainty import soh_std
from relaxtrack.estimation.types import GaugeSettings
from relaxtrack.lab.simulation.plant import LABORATORY, MONITOR, PERFECT, Plant, PlantCell, Sensor
from relaxtrack.lab.simulation.rig import Rig
from relaxtrack.screening.frames import Frame
from relaxtrack.screening.labels import Labeller

SOH = np.linspace(0.82, 0.98, 12)
METHODS = {"single": 1, "dr": 2}


def gauge(surface, method="single", cells=SOH.size, **settings):
    return PaperGauge(surface, CAPACITY_AH, 0.13, cells, GaugeSettings(method, **settings))


def measured(surface, plant, method="single", c_rate=0.5, dt_s=2.0, spoil=lambda frame: frame):
    meter = gauge(surface, method, plant.soh.size)
    frames = paused_charge(plant, c_rate, 0.7, METHODS[method], dt_s=dt_s)
    (estimate,) = run_gauge(meter, map(spoil, frames)).estimates
    return meter, estimate


def observe(meter, frames, spoil=lambda volts: volts):
    labeller = vars(meter).setdefault("labeller", Labeller(CAPACITY_AH))
    for frame in frames:
        meter.observe(labeller.sample(Frame(frame.time_s, frame.current_a, spoil(frame.voltages_v))))


def advised_pauses(meter, rig):
    """Follows the gauge's advice through a charge. The mean SOC at each pause."""
    paused_at = []
    observe(meter, rig.run("rest", 20, 10))
    meter.begin_charge()
    while rig.plant.soc.max() < 0.9:
        observe(meter, rig.run("charge", 10, 10))
        if meter.advise_pause(len(paused_at), False).wanted:
            paused_at.append(rig.plant.soc.mean())
            meter.finish_rest(rig.plant.time_s)
            observe(meter, rig.run("rest", 120, 10))
            meter.work()
    return paused_at


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("c_rate", [0.2, 0.5])
def test_errors_near_zero_on_an_ideal_cell(jiang, method, c_rate):
    plant = Plant(replace(one_rc(jiang, 0.0), growth=0.0), SOH, 0.55, sensor=PERFECT, spread=0.0)
    _, estimate = measured(jiang, plant, method, c_rate)
    assert estimate.status == ("ok",) * SOH.size
    assert estimate.soh == pytest.approx(SOH, abs=0.003)
    assert estimate.soc == pytest.approx(plant.soc, abs=0.0005)
    assert estimate.capacity_ah == pytest.approx(SOH * CAPACITY_AH, rel=0.004)
    for found, truth in ((estimate.r1_ohm, 0.08), (estimate.r2_ohm, 0.05), (estimate.tau_s, 125.0)):
        assert found == pytest.approx(truth, rel=0.01)


def test_a_long_string_gets_the_bars_that_its_cells_would_get_in_a_short_one(jiang):
    random = np.random.default_rng(0)
    soc, soh = random.uniform(0.55, 0.8, 3000), random.uniform(0.8, 1.0, 3000)
    ocv_v, rise_v = jiang.ocv_v(soc, soh), jiang.slope_v(soc, soh) / soh

    def std(cells):
        solution = Solution(soc[cells], soh[cells], True)
        return soh_std(jiang, solution, ocv_v[cells], 0.001, rise_v[cells], 0.02, None)[1]

    np.testing.assert_allclose(std(slice(None))[:500], std(slice(500)), rtol=0.02)


def test_a_pause_during_constant_voltage(jiang):
    plant = Plant(one_rc(jiang, 0.0), [0.88, 0.89], 0.5, sensor=PERFECT)
    rig = Rig(plant, 1.0, max_v=4.0)
    frames = [plant.read()]
    while plant.soc[0] < 0.7:
        frames.append(rig.step(2.0))
    assert frames[-1].current_a < 0.8 * frames[-60].current_a + 0.1 < rig.charge_a
    (estimate,) = run_gauge(gauge(jiang, cells=2), [*frames, *rig.run("rest", 120, 2.0)]).estimates
    assert estimate.soh == pytest.approx(plant.soh, abs=0.01)


def test_dr_removes_what_a_changing_resistance_does_to_single(jiang):
    plants = {method: Plant(one_rc(jiang, 1.0), SOH, 0.5, sensor=PERFECT) for method in METHODS}
    single, dr = (rmse(measured(jiang, plant, m)[1].soh - SOH) for m, plant in plants.items())
    assert dr < 0.7 < 3 < single


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("sensor", "dt_s"),
    [
        (LABORATORY, 1.0),
        (MONITOR, 5.0),
        (Sensor(0, 0.001), 10.0),
        (Sensor(0.002, 0.005), 3.0),
        (MONITOR, 60.0),
    ],
)
def test_the_intervals_hold(jiang, method, sensor, dt_s):
    soh = np.linspace(0.8, 1.0, 100)
    plant = Plant(two_rc(jiang), soh, 0.5, sensor=sensor)
    _, estimate = measured(jiang, plant, method, 0.3, dt_s)
    assert estimate.status.count("ok") > 50
    assert (np.abs(estimate.soh - soh) > 1.96 * estimate.soh_std).mean() <= 0.05
    assert (np.abs(estimate.soc - plant.soc) > 1.96 * estimate.soc_std).mean() <= 0.05


@pytest.mark.parametrize("method", METHODS)
def test_each_cell_answers_for_itself(jiang, method):
    plant = Plant(one_rc(jiang, 0.0), [0.9] * 10, [0.28] + [0.55] * 9, sensor=LABORATORY)
    random = np.random.default_rng(0)

    def spoil(frame):
        frame.voltages_v[1:4] = np.nan, 3.9, frame.voltages_v[3] if random.random() < 0.3 else np.nan
        return frame

    _, estimate = measured(jiang, plant, method, spoil=spoil)
    assert estimate.status[:3] == ("outside_window", "no_data", "uninformative")
    assert np.isnan([estimate.soh[:3], estimate.soc[:3], estimate.soh_std[:3]]).all()
    assert estimate.soh[3:] == pytest.approx(0.9, abs=0.02)


@pytest.mark.parametrize(("size", "status"), [(0.45, "below_range"), (2.0, "misfit")])
def test_a_cell_of_another_size_gets_no_figure(jiang, size, status):
    model = PlantCell.typical(jiang.ocv_v, size * CAPACITY_AH)
    assert measured(jiang, Plant(model, [0.9], 0.55, sensor=LABORATORY), c_rate=0.2)[1].status == (status,)


def test_dr_with_one_pause_reports_it_as_single_when_the_charge_ends(jiang):
    plant, meter = Plant(one_rc(jiang, 0.0), SOH, 0.55, sensor=PERFECT), gauge(jiang, "dr")
    assert not run_gauge(meter, paused_charge(plant, 0.3, 0.7, pauses=1, dt_s=4)).estimates
    observe(meter, Rig(plant).run("charge", 100, 4))
    meter.end_charge()
    estimate = meter.work()
    assert (estimate.method, estimate.trigger, meter.work_due) == ("single", "charge_end", False)
    assert estimate.soc == pytest.approx(plant.soc, abs=0.002)


def test_pauses_are_asked_for_in_the_window_and_five_percent_apart(jiang):
    first, second = advised_pauses(meter := gauge(jiang, "dr"), Rig(Plant(two_rc(jiang), SOH, 0.3)))
    assert 0.62 < first < 0.74
    assert second - first == pytest.approx(0.05, abs=0.005)
    assert meter.advise_pause(2, False).reason == "already_measured"


def test_a_fixed_trigger_voltage(jiang):
    (soc,) = advised_pauses(
        gauge(jiang, cells=1, trigger_v=3.9), Rig(Plant(one_rc(jiang, 0), 1, 0.4, spread=0), 0.2)
    )
    assert jiang.ocv_v(soc, 1.0) + 0.44 * 0.13 == pytest.approx(3.9, abs=0.003)


def test_no_pause_where_it_cannot_help(jiang):
    meter = gauge(jiang.widened(0.02, 0.3), trigger_v=3.9)
    assert not advised_pauses(meter, Rig(Plant(two_rc(jiang), SOH, 0.5)))
    assert meter.advise_pause(0, False).reason == "no_window"


@pytest.fixture
def tracking(jiang):
    plant = Plant(PlantCell.typical(jiang.ocv_v, CAPACITY_AH), SOH, 0.55, sensor=LABORATORY)
    return measured(jiang, plant, "dr", dt_s=4.0)[0], Rig(plant, empty_soc=0.2)


def assert_tracked(meter, rig, within):
    belief = meter.belief()
    assert belief.soc == pytest.approx(rig.plant.soc, abs=within)
    assert (np.abs(belief.soc - rig.plant.soc) < 2.5 * belief.soc_std).all()


def test_tracking_through_charge_rest_and_discharge_with_a_sensor_offset(tracking):
    meter, rig = tracking
    rig.plant.sensor = replace(MONITOR, offset_a=0.005 * CAPACITY_AH)
    for mode in ("charge", "rest", "discharge", "rest") * 2:
        observe(meter, rig.run(mode, 7200, 20))
        assert_tracked(meter, rig, 0.025)


@pytest.mark.parametrize("bad_v", [np.nan, 3.95, 0.0])
def test_tracking_survives_its_reference_cell(tracking, bad_v):
    meter, rig = tracking
    observe(meter, rig.run("discharge", 60, 10))
    broken = np.arange(SOH.size) == meter._tracker.reference
    observe(meter, rig.run("discharge", 2500, 10), lambda volts: np.where(broken, bad_v, volts))
    assert_tracked(meter, rig, 0.01)


def test_after_a_restart_health_is_kept_and_soc_is_found_again(jiang, tracking):
    old, rig = tracking
    stored = json.loads(json.dumps(old.snapshot(), allow_nan=False))
    list(rig.run("discharge", 1800, 60))
    (meter := gauge(jiang, "dr")).restore(stored)
    observe(meter, rig.run("discharge", 300, 10))
    assert meter.belief().soh.tolist() == old.belief().soh.tolist()
    assert_tracked(meter, rig, 0.05)


def test_a_snapshot_that_does_not_fit(jiang):
    stored = gauge(jiang).snapshot()
    for bad in ({}, stored | {"version": 2}, stored | {"tracker": 3}, gauge(jiang, cells=3).snapshot()):
        with pytest.raises(ValueError, match="stored state"):
            gauge(jiang).restore(bad)


def test_a_replaced_cell_is_forgotten(tracking):
    meter, _ = tracking
    meter.reset_cells(np.arange(SOH.size) == 4)
    belief = meter.belief()
    assert np.flatnonzero(np.isnan(belief.soh) & np.isnan(belief.soc)).tolist() == [4]
    assert belief.status[3:6] == ("ok", "no_estimate", "ok")


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("left_share", [-0.5, -0.25, 0.2])
def test_a_rest_in_which_current_flows_on_is_used(jiang, method, left_share):
    plant = Plant(one_rc(jiang, 0.0), SOH, 0.55, sensor=LABORATORY)
    meter, labeller, charge_a = gauge(jiang, method), Labeller(CAPACITY_AH), 0.5 * CAPACITY_AH

    def flow(current_a, duration_s):
        for _ in range(duration_s // 2):
            plant.step(current_a, 2.0)
            meter.observe(labeller.sample(plant.read()))

    for charge_s in (1000, 330)[: METHODS[method]]:
        flow(charge_a, charge_s)
        meter.finish_rest(plant.time_s + 1e-3)
        flow(left_share * charge_a, 120)
        estimate = meter.work()
    good = np.isfinite(estimate.soh)
    assert good.mean() > 0.8
    assert estimate.soc[good] == pytest.approx(plant.soc[good], abs=0.01)
    assert estimate.soh[good] == pytest.approx(SOH[good], abs=0.04)
