import subprocess
import sys

import pytest

SCRIPT = """
import itertools, sys, time
from relaxtrack.runtime import watchdog
from relaxtrack.runtime.process import run_until_signalled

watchdog.CHECK_S, watchdog.STOP_CHECKS = 0.001, int(sys.argv[2])
checks, started = itertools.count(), []

async def job(stop):
    started.append(True)
    if sys.argv[1] == "hung":
        time.sleep(100)
    await stop.wait()
    print("released")

def ailment():
    # Healthy on every tenth check at first, which must start the count again.
    n = next(checks) if started else 0
    return None if n <= 200 and n % 10 == 0 else f"check {n}"

with watchdog.watchdog(ailment):
    run_until_signalled(job)
"""


@pytest.mark.parametrize(
    ("loop", "patience", "said"), [("running", "100000", "released\n"), ("hung", "20", "")]
)
def test_a_lasting_ailment_ends_the_process_with_1_and_cleanly_if_it_can(loop, patience, said):
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT, loop, patience], capture_output=True, text=True, timeout=60
    )
    assert (done.returncode, done.stdout) == (1, said)
    assert "check 260" in done.stderr
