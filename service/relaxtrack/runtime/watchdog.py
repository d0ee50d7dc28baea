"""Ends a process that stays unhealthy. Docker and systemd restart one that exits, but not one that hangs."""

import contextlib
import os
import signal
import threading
from collections.abc import Callable, Iterator

from relaxtrack.errors import RunError
from relaxtrack.runtime.context import log

CHECK_S = 1.0
FAILED_CHECKS = 60  # counted, not timed, so that a suspended machine is not taken for a hung one
STOP_CHECKS = 20  # for the packs that still work to release their chargers


@contextlib.contextmanager
def watchdog(
    ailment: Callable[[], str | None], last_words: Callable[[], None] = lambda: None
) -> Iterator[None]:
    """Asks for a clean stop first, and raises RunError after it. If none comes, exits with 1."""
    done, tripped = threading.Event(), threading.Event()

    def watch() -> None:
        failed, problem = 0, None
        while failed < FAILED_CHECKS:
            if done.wait(CHECK_S):
                return
            problem = ailment()
            failed = failed + 1 if problem else 0
        tripped.set()
        log.critical("stopping, to be restarted by a supervisor: %s", problem)
        os.kill(os.getpid(), signal.SIGTERM)
        threading.Event().wait(STOP_CHECKS * CHECK_S)
        last_words()
        os._exit(1)  # a stuck thread would block a normal exit

    threading.Thread(target=watch, name="watchdog", daemon=True).start()
    try:
        yield
    finally:
        done.set()
    if tripped.is_set():
        raise RunError("the service was stuck")
