"""Makes the built-in profiles from PyBaMM's parameter sets: python -m benchmarks.builtin_profiles"""

import argparse
import gzip
import json
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.electrochemistry import Ageing, aged_cell, incremental_ocv_test, pybamm
from relaxtrack.estimation.cell_model import HYSTERESIS_V
from relaxtrack.estimation.profile import Profile
from relaxtrack.lab.calibration import CalibrationLog, calibrate
from relaxtrack.lab.calibration.curves import USUAL_LAG_DOUBT, USUAL_LOAD_WEIGHTS

FOLDER = Path(__file__).parents[1] / "service" / "relaxtrack" / "profiles"
CELLS = {
    "nmc532": ("Mohtat2020", "NMC 111 to 622 and graphite: older EV modules, e-bikes"),
    "nmc811": ("Chen2020", "high-nickel NMC and graphite with silicon: most 21700s"),
    "nca": ("NCA_Kim2011", "NCA and graphite"),
    "lco": ("Ai2020", "LCO and graphite: laptop and phone cells"),
    "lfp": ("Prada2013", "LFP and graphite"),
}
LITHIUM_LOST = (0.0, 0.09, 0.18, 0.27)
ELECTRODE_SHARES = ((0.1, 0.1), (0.7, 0.3), (0.3, 0.8), (0.8, 0.8))  # of anode and cathode, per lithium lost
USUAL_V_PER_C = 0.15
CHARGE_BRANCH_V = {"lfp": 0.02}  # the sets give the mean of the two OCV branches, and a profile the upper one


def make_profile(name: str) -> Profile:
    parameter_set, description = CELLS[name]
    parameters, logs = pybamm.ParameterValues(parameter_set), []
    if name == "lfp":  # that set borrows an anode with silicon, which LFP cells do not have
        graphite = pybamm.ParameterValues("Mohtat2020")["Negative electrode OCP [V]"]
        parameters["Negative electrode OCP [V]"] = graphite
        parameters["Lower voltage cut-off [V]"] = parameters["Open-circuit voltage at 0% SOC [V]"] = 2.5
    for cell, (anode, cathode) in enumerate(ELECTRODE_SHARES):
        for lost in LITHIUM_LOST:
            values, capacity_ah = aged_cell(parameters, Ageing(lost, anode * lost, cathode * lost))
            log = incremental_ocv_test(pybamm.lithium_ion.SPMe(), values, capacity_ah)
            logs.append(CalibrationLog(log, str(cell), capacity_ah))
    profile = calibrate(logs, round(logs[0].capacity_ah, 3), name).profile
    # The curves carry over to other cells of the chemistry. Resistance and dynamics belong to one design.
    model = profile.model
    scale = USUAL_V_PER_C / (profile.resistance_ohm * profile.capacity_ah)
    generic = replace(
        model,
        ocv_v=np.round(model.ocv_v + CHARGE_BRANCH_V.get(name, HYSTERESIS_V / 2), 6),
        resistance_v=scale * model.resistance_v,
        resistance_modes_v=scale * model.resistance_modes_v,
        load_weights=USUAL_LOAD_WEIGHTS,
        lag_s=float(np.clip(model.lag_s, 60.0, 250.0)),
        lag_doubt=USUAL_LAG_DOUBT,
        resistance_doubt=0.3,
        unseen_type=1.0,
        soc_spread=1.0,
        soh_spread=1.0,
    )
    return replace(
        profile,
        model=generic,
        surface=profile.surface.widened(ocv_error_v=0.02, slope_error=0.08),
        description=f"{description} (simulated, PyBaMM {parameter_set})",
        simulated=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(CELLS))
    for name in parser.parse_args().names:
        profile = make_profile(name)
        stored = json.dumps(profile.to_dict(), allow_nan=False).encode()
        (FOLDER / f"{name}.json.gz").write_bytes(gzip.compress(stored, mtime=0))
        print(f"{name}: {profile.capacity_ah} Ah, SOH {np.round(profile.model.soh_range, 2)}")


if __name__ == "__main__":
    main()
