"""Feeds a log into a pack's store, so that the service starts out knowing the pack.

The engine only runs forward. So rows after the stored state continue it, and rows before it can only
lengthen the trend, unless the stored state knows nothing yet or the owner has it replaced.
"""

import hashlib
import math
import secrets
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from relaxtrack.control.engine import Engine
from relaxtrack.control.events import PackState
from relaxtrack.control.faults import FAULTS, Effect
from relaxtrack.errors import InputError, RunError
from relaxtrack.estimation.profile import Profile
from relaxtrack.logs.analyze import Analysis, run_engine
from relaxtrack.logs.capacity import judge_capacity
from relaxtrack.logs.log import Log, typical_cell_v
from relaxtrack.runtime.config.schema import PackConfig
from relaxtrack.screening.expectation import expect
from relaxtrack.storage.imports import Coverage, keep_copy, read_coverage, write_import
from relaxtrack.storage.lock import pack_lock
from relaxtrack.storage.store import Changes, DamagedError, NewEstimate, PackStore, Series, StoreError
from relaxtrack.storage.timeline import date_readings, is_date
from relaxtrack.wire.payloads import estimate_payload, rest_payload, state_payload
from relaxtrack.wire.wording import explain_fault

DAY_S = 86400.0
SAME_CHARGE_S = 3600.0  # an estimate this near to a stored one is of the same charge
WHOLE = ":whole"  # marks the digest of a log from which the state was built afresh
REPLACE = "--replace builds the state from this log alone, and keeps a copy of the store"

Progress = Callable[[float], None]


@dataclass(frozen=True, slots=True)
class Outcome:
    summary: str
    state: PackState | None = None  # as now stored, if the import changed it
    copy: Path | None = None  # the store as it was
    advice: tuple[str, ...] = ()


class Importer:
    """Holds the pack's lock while it is open, so that no service reads or writes the store meanwhile."""

    def __init__(self, state_dir: Path, pack: PackConfig, profile: Profile) -> None:
        self._pack, self._profile = pack, profile
        series = Series(pack.cells, profile.fingerprint, profile.capacity_ah)
        self._store = PackStore(state_dir, pack.id, series, profile.name, pack.method)
        self._lock = pack_lock(state_dir, pack.id)

    def __enter__(self) -> "Importer":
        if not self._lock.acquire():
            raise RunError(
                f"the store of {self._pack.id!r} is in use: stop the service, import, and start it again"
            )
        return self

    def __exit__(self, *_: object) -> None:
        self._lock.release()

    def run(self, log: Log, *, replace_state: bool = False, progress: Progress = lambda _: None) -> Outcome:
        """Writes once, at the end, or not at all."""
        try:
            outcome = self._run(_on_unix_time(log), replace_state, progress)
        except DamagedError as error:
            raise RunError(
                f"{self._store.path} is damaged ({error}): start the service once, which saves what it can"
            ) from error
        except StoreError as error:
            raise RunError(f"cannot use {self._store.path}, so nothing was imported: {error}") from error
        if not (outcome.state or outcome.copy):
            return outcome
        return replace(outcome, advice=(*self._assumed(log, outcome.copy), *outcome.advice))

    def _assumed(self, log: Log, copy: Path | None) -> list[str]:
        undo = f"{'put the copy back' if copy else f'delete {self._store.path}'} and import it again"
        if log.origin is None and not _is_dated(log):
            return [f"The log has no dates, so it is taken to end now. If it is older, {undo} with --start."]
        if log.origin and not log.origin.tzinfo and (local := log.origin.astimezone()).utcoffset():
            return [
                f"The times have no zone, so they are taken as this computer's ({local.tzname()}). "
                f"If they are UTC, {undo} with --utc."
            ]
        return []

    def _run(self, log: Log, replace_state: bool, progress: Progress) -> Outcome:
        advice = self._check_fit(log)
        stored, coverage, digest = self._store.load(), read_coverage(self._store), _digest(log)
        if digest + WHOLE in coverage.digests or (digest in coverage.digests and not replace_state):
            return Outcome("This log has been imported before, so nothing was changed.")
        if stored.pauses:
            raise RunError(
                "the service stopped during a pause, and the charger may still be off: start the service, "
                "which releases it, and import afterwards"
            )
        if stored.snapshot is None and stored.damaged_snapshots and not replace_state:
            raise InputError(f"the stored state is damaged; {REPLACE}")
        if stored.snapshot is None or replace_state:
            return self._start_afresh(log, *self._feed(self._new_engine(), log, progress), coverage, advice)
        engine = self._new_engine()
        try:
            engine.restore(stored.snapshot)
        except ValueError as error:
            raise InputError(f"the stored state cannot be continued ({error}); {REPLACE}") from error
        shows_the_date = is_date(engine.sender_s) and engine.sender_s < time.time() + DAY_S
        until_s = engine.sender_s if shows_the_date else coverage.read_s or math.inf
        dated = _is_dated(log)
        if not _known_cells(engine.state()) and not (dated and log.time_s[0] > until_s):
            fresh, analysis = self._feed(self._new_engine(), log, progress)
            if _known_cells(analysis.state):
                return self._start_afresh(log, fresh, analysis, coverage, advice)
        if not dated:
            raise InputError(
                "the log has no dates, so it cannot be placed before or after what is stored: give the time "
                f"of its first row with --start; or {REPLACE}"
            )
        return self._extend(log, engine, until_s, coverage, advice, progress)

    def _check_fit(self, log: Log) -> tuple[str, ...]:
        """Refuses what is plainly not this pack, and returns lesser doubts."""
        pack = self._pack
        if log.cells != pack.cells:
            raise InputError(
                f"the log has {log.cells} cell(s) and the pack {pack.id!r} has {pack.cells}: check --pack, "
                "or choose the cells with --voltage-column"
            )
        if _is_dated(log) and np.median(log.time_s[-9:]) > time.time() + DAY_S:
            raise InputError(
                "the log ends in the future: check --date-order, --start and this computer's clock"
            )
        volts, expected = typical_cell_v(log.voltages_v), expect(self._profile, pack.engine_settings())
        if np.mean((volts >= expected.min_v) & (volts <= expected.max_v)) < 0.5 * max(
            np.isfinite(volts).mean(), 1e-9
        ):
            raise InputError(
                f"the log's voltages are not those of the profile {self._profile.name} "
                f"({expected.min_v:.2f} to {expected.max_v:.2f} V): check --pack and the pack's profile"
            )
        misjudged = judge_capacity(self._profile, log)
        if misjudged and misjudged.level == "act":
            raise InputError(misjudged.text)
        return (misjudged.text,) if misjudged else ()

    def _new_engine(self) -> Engine:
        return Engine(self._profile, self._pack.cells, self._pack.engine_settings())

    def _feed(self, engine: Engine, log: Log, progress: Progress) -> tuple[Engine, Analysis]:
        engine.inhibit("importing")
        analysis = run_engine(engine, log, progress)
        engine.inhibit(None)
        engine.control("enable" if self._store.is_enabled() else "disable")
        for fault in analysis.faults:
            if FAULTS[fault.reason].effect is Effect.DISTRUST and fault.reason in analysis.state.faults:
                raise InputError(f"nothing was imported. {explain_fault(fault.reason)}")
        return engine, analysis

    def _start_afresh(
        self, log: Log, engine: Engine, analysis: Analysis, coverage: Coverage, advice: tuple[str, ...]
    ) -> Outcome:
        if coverage.read_s is not None and not _known_cells(analysis.state):
            why = analysis.why_no_estimate or ""
            raise InputError(f"the log gives no cell's health, so the stored state was not replaced. {why}")
        made = _to_store(analysis)
        earlier, later = _before(made, coverage), _after(made, coverage, SAME_CHARGE_S)
        copy = self._write(_digest(log) + WHOLE, earlier, later, engine)
        summary = f"Imported {_extent(log)}, with {len(earlier) + len(later):,} estimate(s)."
        if analysis.why_no_estimate:
            advice = (*advice, f"No estimate yet. {analysis.why_no_estimate}")
        return Outcome(summary, engine.state(), copy, advice)

    def _extend(
        self,
        log: Log,
        engine: Engine,
        until_s: float,
        coverage: Coverage,
        advice: tuple[str, ...],
        progress: Progress,
    ) -> Outcome:
        older = log.take(log.time_s < min(coverage.first_estimate_s or until_s, until_s))
        newer, known = log.take(log.time_s > until_s), _known_cells(engine.state())
        share = older.rows / max(older.rows + newer.rows, 1)
        earlier: list[NewEstimate] = []
        later: list[NewEstimate] = []
        if older.rows and coverage.first_estimate_s is not None:
            _, analysis = self._feed(self._new_engine(), older, lambda done: progress(share * done))
            earlier = _before(_to_store(analysis), coverage)
        if newer.rows:
            _, analysis = self._feed(engine, newer, lambda done: progress(share + (1 - share) * done))
            if _known_cells(analysis.state) < known / 2:
                raise InputError(
                    "the log contradicts what is stored, so nothing was imported: is it this pack's? "
                    f"If its cells were changed, {REPLACE}"
                )
            later = _after(_to_store(analysis), coverage, 0.0)
        said = []
        if newer.rows:
            said.append(f"Imported {_extent(newer)} after the stored state, with {len(later):,} estimate(s).")
        if earlier:
            said.append(f"Added {len(earlier):,} earlier estimate(s) to the trend.")
        if newer.rows < log.rows:
            old = (
                f"{log.rows - newer.rows:,} row(s) are no newer than the stored state, and did not change it"
            )
            advice = (*advice, f"{old}; {REPLACE}.")
        if not said:
            return Outcome("The log has nothing to add, so nothing was changed.", advice=advice)
        copy = self._write(_digest(log), earlier, later, engine if newer.rows else None)
        return Outcome(" ".join(said), engine.state() if newer.rows else None, copy, advice)

    def _write(
        self, digest: str, earlier: Sequence[NewEstimate], later: Sequence[NewEstimate], engine: Engine | None
    ) -> Path | None:
        changes = Changes(estimates=later)
        if engine:
            state, read_s = (
                state_payload(engine.state()),
                engine.sender_s if is_date(engine.sender_s) else None,
            )
            changes = replace(changes, snapshot=engine.snapshot(), state=state, read_s=read_s)
        copy = keep_copy(self._store) if self._store.path.exists() else None
        write_import(self._store, digest, earlier, changes)
        return copy


def _on_unix_time(log: Log) -> Log:
    """Dates with no zone are taken as this computer's."""
    return (
        log if log.origin is None else replace(log, time_s=log.time_s + log.origin.timestamp(), origin=None)
    )


def _is_dated(log: Log) -> bool:
    return bool(is_date(np.median(log.time_s)))


def _digest(log: Log) -> str:
    """Of the readings, so that a file's name and packing do not make it another log."""
    digest = hashlib.sha256()
    for values in (log.time_s, log.current_a, *log.voltages_v.T):
        digest.update(np.nan_to_num(values).round(6).tobytes())
    return digest.hexdigest()


def _known_cells(state: PackState) -> int:
    belief = state.belief
    return int(np.isfinite([belief.soh, belief.soh_vs_pack]).any(axis=0).sum())


def _to_store(analysis: Analysis) -> list[NewEstimate]:
    """Dated by the log's own clock. If that shows no date, the log is taken to end now."""
    sent_s = np.array([*(each.time_s for each in analysis.estimates), analysis.state.time_s])
    dates_s = date_readings(sent_s, np.full(len(sent_s), np.nan), time.time()).tolist()
    made = []
    for estimate, date_s in zip(analysis.estimates, dates_s, strict=False):
        rest = rest_payload(estimate.rest) if estimate.rest else None
        made.append(NewEstimate(secrets.token_hex(8), estimate_payload(estimate), rest, date_s))
    return made


def _before(made: Sequence[NewEstimate], coverage: Coverage) -> list[NewEstimate]:
    first_s = coverage.first_estimate_s or -math.inf
    return [each for each in made if (each.made_s or 0.0) < first_s - SAME_CHARGE_S]


def _after(made: Sequence[NewEstimate], coverage: Coverage, margin_s: float) -> list[NewEstimate]:
    last_s = coverage.last_estimate_s or -math.inf
    return [each for each in made if (each.made_s or 0.0) > last_s + margin_s]


def _extent(log: Log) -> str:
    if not _is_dated(log):
        return f"{log.rows:,} row(s)"
    dated_s = log.time_s[is_date(log.time_s)]
    first, last = (time.strftime("%Y-%m-%d %H:%M", time.localtime(dated_s[row])) for row in (0, -1))
    return f"{log.rows:,} row(s) from {first} to {last}"
