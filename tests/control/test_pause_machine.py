"""The pause machine alone, input by input."""

import math
from dataclasses import replace

import pytest

from relaxtrack.control.events import CurrentStopped, Pause, PauseEnded, Released, Resume
from relaxtrack.control.pause import ChargerTraits, Feedback, PauseMachine, PausePlan, PauseRecord

NATIVE = ChargerTraits()
LEASED = ChargerTraits(names_pause=False)
LATCHING = ChargerTraits(latches=True, names_pause=False)
ECHOING = replace(LATCHING, echoes=True)
BMS = replace(ECHOING, polled_with_cells=True)
RESTORING = replace(LATCHING, restores=True)
POLLED = replace(RESTORING, reports_often=True)
PLAN = PausePlan(rest_s=120, stop_timeout_s=60, allowance_s=240)


class Port:
    """Drives a machine whose charger gave 10 A, and notes what it does."""

    def __init__(self, traits=NATIVE, setting=None, plan=PLAN, acks=True):
        self.machine, self.acks, self.now_s = PauseMachine(self), acks, 0
        self.machine.traits = traits
        self.disk, self.writes, self.asks, self.resumes_s, self.pauses = None, 0, 0, [], []
        self.machine.shown(setting)
        if plan:
            self.machine.decide("p", 10.0, plan)
            self.machine.stored()

    def store(self, record):
        self.disk, self.writes = replace(record), self.writes + 1

    def forget(self, record):
        assert record == self.disk or self.disk is None
        self.disk = None

    def pause(self, record):
        self.pauses.append(replace(record))

    def resume(self, record):
        self.resumes_s.append(self.now_s)
        if self.acks:
            self.machine.delivered(record.id)

    def ask(self):
        self.asks += 1

    def flow(self, current_a, duration_s=1, step_s=1, **flags):
        for _ in range(duration_s // step_s):
            self.now_s += step_s
            self.machine.observe(step_s, Feedback(current_a, current_a > 0, **flags))
        return self

    def blind(self, duration_s, step_s=1):
        for _ in range(duration_s // step_s):
            self.now_s += step_s
            self.machine.wait_blind(step_s, "silent")
        return self

    def show(self, setting, live=True):
        self.machine.shown(setting, setting == "off", live)
        return self

    def rest(self):
        """To the resume, at 120 s."""
        return self.flow(0, 119, resting=True).flow(0, resting=True, rested=True)

    @property
    def phase(self):
        return self.machine.phase

    @property
    def ended(self):
        (event,) = (event for event in self.machine.events if isinstance(event, PauseEnded))
        return event


def adopted(traits, age_s=0, **record):
    port = Port(traits, plan=None)
    port.machine.adopt(PauseRecord("p", 180, 10.0, **record), age_s)
    return port


def test_a_whole_pause():
    port = Port(plan=None)
    machine = port.machine
    assert (machine.open, machine.may_leave, machine.committed_s, machine.hold_left_s) == (
        False,
        True,
        0,
        math.inf,
    )
    machine.decide("p", 10.0, PLAN)
    port.flow(10, 500).blind(500)
    assert (port.phase, port.disk, port.pauses) == ("storing", PauseRecord("p", 180, 10.0), [])
    machine.stored()
    assert (port.flow(10, 30).phase, machine.hold_left_s, machine.committed_s) == ("pausing", 150, 120)
    assert (port.flow(0, resting=True).phase, port.disk.stopped_a, machine.may_leave) == ("relax", 0, False)
    assert port.flow(0, 124, resting=True).machine.committed_s == 125
    assert (port.flow(0, rested=True).phase, machine.committed_s, machine.may_leave) == ("resume", 0, True)
    port.flow(10)
    assert (port.pauses, port.disk, port.writes) == ([PauseRecord("p", 180, 10.0)], None, 2)
    ended = PauseEnded("p", "completed", 126, True)
    assert machine.events == [Pause("p", 180), CurrentStopped("p", 31), ended, Resume("p"), Released("p")]


def test_with_no_port_the_events_are_the_commands():
    machine = PauseMachine()
    machine.decide("p", 10.0, PLAN)
    machine.observe(1, Feedback(0, False, resting=True, rested=True))
    machine.observe(1, Feedback(10, True))
    assert [type(event) for event in machine.events] == [Pause, CurrentStopped, PauseEnded, Resume, Released]


@pytest.mark.parametrize(
    "misuse", [lambda m: m.stored(), lambda m: m.decide("q", 1, PLAN), lambda m: m.adopt(0, 0)]
)
def test_an_input_that_the_table_lacks_raises_and_changes_nothing(misuse):
    machine = Port().machine
    with pytest.raises(RuntimeError, match=r"cannot take '\w+' in the phase 'pausing'"):
        misuse(machine)
    assert (machine.phase, machine.record.id) == ("pausing", "p")


def test_a_pause_withdrawn_before_it_is_sent_needs_no_resume():
    port = Port(plan=None)
    port.machine.decide("p", 10.0, PLAN)
    port.machine.hurry("why")
    assert port.machine.events == [PauseEnded("p", "why", sent=False), Released("p")]
    assert (port.disk, port.resumes_s) == (None, [])


@pytest.mark.parametrize(
    ("current_a", "needs_rest", "ended"),
    [
        (7.5, False, (60, "not_obeyed", 0)),
        (7.4, False, (120, "completed", 120)),
        (-5, False, (120, "completed", 120)),
        (7.4, True, (60, "current_remained", 60)),
        (-5, True, (1, "load", 1)),
    ],
)
def test_a_current_that_does_not_come_to_rest(current_a, needs_rest, ended):
    port = Port(plan=PLAN._replace(needs_rest=needs_rest)).flow(current_a, 120)
    assert (port.resumes_s[0], port.ended) == (ended[0], PauseEnded("p", *ended[1:], rested=False))


def test_the_rest_is_timed_from_the_last_sample_of_a_ramp():
    port = Port().flow(10, 10, 5).flow(5, 10, 5).flow(0, 100, 5, resting=True).flow(10, 5, 5)
    assert port.ended == PauseEnded("p", "current_returned", 105, rested=False)


@pytest.mark.parametrize(
    ("allowance_s", "flags", "ended"),
    [
        (240, {"resting": True}, ("too_few_readings", 180, True)),
        (240, {"resting": True, "nearly_rested": True}, ("completed", 180, True)),
        (100, {"resting": True}, ("too_few_readings", 100, True)),
        (100, {}, ("completed", 100, False)),
    ],
)
def test_no_hold_outlasts_the_lease_or_the_allowance(allowance_s, flags, ended):
    port = Port(plan=PLAN._replace(allowance_s=allowance_s)).flow(0, 200, 10, **flags)
    assert (port.resumes_s[0], port.ended) == (ended[1], PauseEnded("p", *ended))


def test_a_gap_or_silence_ends_the_hold_and_books_no_more_than_the_lease():
    assert Port().flow(10, 20).flow(0, 900, 900, after_gap=True).ended == PauseEnded("p", "gap", 160)
    assert Port().flow(0, 5, resting=True).blind(30, 30).ended == PauseEnded("p", "silent", 35)


@pytest.mark.parametrize("wait", [lambda port: port.flow(0, 1000), lambda port: port.blind(1000)])
def test_the_resume_is_repeated_with_back_off(wait):
    assert [time_s - 120 for time_s in wait(Port().rest()).resumes_s] == [0, 10, 30, 70, 150, 310, 610, 910]


@pytest.mark.parametrize("wait", [lambda port, s: port.flow(0, s), Port.blind])
@pytest.mark.parametrize(("held_s", "alarm_s"), [(100, 220), (10, 180)])
def test_the_alarm_comes_two_minutes_after_the_resume_and_not_within_the_lease(wait, held_s, alarm_s):
    port = Port(LATCHING).flow(0, held_s, resting=True)
    port.machine.abandon("aborted")
    port.machine.dismiss()
    assert (wait(port, alarm_s - held_s - 1).phase, port.disk.alarmed) == ("resume", False)
    assert (wait(port, 1).phase, port.disk.alarmed, port.ended.outcome) == ("fault", True, "aborted")
    port.machine.leave()
    assert wait(port, 500).phase == "fault"
    port.machine.dismiss()
    assert (port.phase, port.disk) == ("clear", None)


@pytest.mark.parametrize(
    ("news", "after_s"),
    [
        (lambda port: port.machine.connection(True), [0, 10, 30]),
        (lambda port: port.blind(1), [2, 22]),
        (lambda port: port.show("on").show("off"), [1, 21]),
        (lambda port: port.show("off"), []),
    ],
)
def test_a_sign_of_life_quickens_the_resumes(news, after_s):
    port = Port(ECHOING, "on").show("off").rest().flow(0, 400)
    port.resumes_s.clear()
    news(port)
    assert [time_s - 520 for time_s in port.flow(0, 35).resumes_s] == after_s


def test_a_connection_during_the_hold_resumes_nothing():
    port = Port().flow(0, 5, resting=True)
    port.machine.connection(True)
    assert (port.phase, port.resumes_s) == ("relax", [])


@pytest.mark.parametrize(("other_a", "needed_a"), [(-4, 7), (0, 7), (5, 8.5), (8, 9)])
def test_with_no_other_evidence_the_current_must_make_up_most_of_its_fall(other_a, needed_a):
    port = Port(LATCHING).flow(other_a, 300)
    assert port.flow(needed_a - 0.01).machine.open
    assert port.flow(needed_a).phase == "clear"


def test_a_kettle_during_the_pause_does_not_hide_a_second_source():
    port = Port(LATCHING).flow(-20, 30).flow(7.2, 300)
    assert (port.phase, port.disk.stopped_a) == ("fault", 7.2)


def test_a_pause_that_has_shown_no_effect_stays_open_for_its_lease_with_no_alarm():
    port = Port(LATCHING)
    port.machine.abandon("aborted")
    assert (port.flow(10, 179).phase, port.flow(10).phase) == ("resume", "clear")


def test_a_pause_is_kept_until_the_broker_has_its_resume():
    port = Port(acks=False).rest().flow(10, 500)
    port.machine.delivered("another")
    port.machine.leave()
    assert (port.flow(10).phase, port.machine.may_leave) == ("resume", False)
    port.machine.delivered("p")
    port.machine.delivered("another")
    assert port.flow(10).phase == "clear"


@pytest.mark.parametrize(("traits", "left"), [(NATIVE, True), (LATCHING, False)])
def test_only_a_lease_is_left_to_itself_at_shutdown(traits, left):
    port = Port(traits).flow(0, 5, resting=True)
    for _ in range(2):
        port.machine.hurry("shutdown")
    port.machine.leave()
    assert (port.resumes_s, port.ended.outcome, port.disk is None) == ([5], "shutdown", left)


@pytest.mark.parametrize("flags", [{"current_a": 1}, {"current_a": 0, "full": True}])
def test_a_lease_that_has_run_out_lets_any_charge_or_a_full_pack_do(flags):
    port = Port().rest()
    assert (port.flow(duration_s=59, **flags).phase, port.flow(**flags).phase) == ("resume", "clear")


def test_a_switch_that_shows_stopped_or_has_gone_quiet_outweighs_any_current():
    port = Port(LATCHING, "on").show("off").rest()
    assert port.flow(50, 200).phase == "fault"
    port.machine.connection(False)
    assert port.flow(50).phase == "fault"
    assert port.show("on", live=False).flow(1).phase == "fault"
    assert port.flow(50).phase == "clear"


def test_a_switch_seen_to_stop_and_run_ends_the_hold_and_needs_no_resume():
    port = Port(LATCHING, "on").show("on").flow(10).show("off").flow(0, 9, resting=True).show("on")
    assert (port.ended.outcome, port.disk.lifted) == ("current_returned", True)
    assert (port.flow(0, 500).phase, port.resumes_s, port.flow(1).phase) == ("fault", [], "clear")


def test_a_lifted_lease_gets_one_resume_to_clear_its_timer():
    assert Port(LEASED, "on").show("off").show("on").flow(0, 100).resumes_s == [0]


def test_a_switch_that_was_never_seen_stopped_counts_once_the_pause_can_no_longer_land():
    port = Port(LATCHING, "on").rest().show("on").flow(1, 60)
    assert (port.phase, port.show("on").flow(1).phase) == ("resume", "clear")


def test_a_second_stop_is_ours_within_the_lease_and_someone_elses_after_it():
    port = Port(LATCHING, "on").show("off").rest().show("on").flow(0, 59).show("off")
    assert (port.phase, port.disk.lifted, port.resumes_s) == ("resume", False, [120, 179])
    assert port.show("on").flow(0).show("off", live=False).flow(0, 400).phase == "fault"
    assert (port.show("off").phase, port.resumes_s) == ("clear", [120, 179])


def test_an_echo_counts_once_it_has_stood_through_45_s_of_the_same_devices_frames():
    port = Port(BMS, "on").show("off").rest().flow(1, 100).show("on").flow(1, 40).show("off")
    assert port.show("on").flow(1, 40).blind(60).flow(1, 45).machine.open
    assert port.flow(1).phase == "clear"
    assert Port(ECHOING, "on").show("off").rest().show("on").flow(1, 900).phase == "fault"


def test_an_echo_does_not_stand_while_the_switch_is_unknown():
    port = Port(BMS).show("off").rest().show("on").flow(1, 40).show(None)
    assert port.flow(1, 900).phase == "fault"


def test_a_setting_is_restored_only_in_answer_to_a_live_report_of_our_stop():
    port = Port(POLLED, "35").show("off").rest()
    assert (port.asks, port.show("off", live=False).resumes_s) == (1, [])
    assert port.flow(0, 3).show("off").show("off").resumes_s == [123]
    assert (port.flow(0, 7).asks, port.resumes_s) == (2, [123])


@pytest.mark.parametrize(("shown", "sent"), [("off", 1), ("35", 0), ("10", 0), (None, 0)])
def test_in_a_hurry_it_goes_by_the_last_report(shown, sent):
    port = Port(POLLED, "35").show("off").show(shown, live=False)
    port.machine.hurry("shutdown")
    assert len(port.resumes_s) == sent


@pytest.mark.parametrize(("shown", "sent"), [("off", 1), ("35", 1), ("10", 0), (None, 0)])
def test_a_charger_that_reports_only_changes_is_restored_unless_it_shows_another_setting(shown, sent):
    port = Port(RESTORING, "35").show(shown, live=False).rest()
    assert (len(port.resumes_s), port.asks) == (sent, 0)
    assert len(port.show("off", live=False).resumes_s) == 1


def test_a_change_just_ahead_of_the_pause_becomes_the_setting_to_restore():
    assert Port(RESTORING, "35").show("20", live=False).show("10").disk.earlier == "10"
    assert Port(RESTORING, "35").show("20", live=False).disk.earlier == "35"
    assert Port(LEASED, "idle").show("theirs").disk.earlier == "idle"


def test_another_controllers_command_ends_the_pause_with_no_resume():
    port = Port(LEASED).flow(0, 5, resting=True)
    for _ in range(2):
        port.machine.overridden()
    assert (port.phase, port.resumes_s, port.ended.outcome) == ("clear", [], "charger_controlled_elsewhere")


@pytest.mark.parametrize(
    ("traits", "age_s", "sent"),
    [
        (LEASED, 179, 1),
        (LEASED, 180, 0),
        (LEASED, None, 0),
        (NATIVE, 9e9, 1),
        (LATCHING, 9e9, 1),
        (LATCHING, None, 1),
    ],
)
def test_an_adopted_pause_is_resumed_unless_its_lease_ran_out_unseen(traits, age_s, sent):
    port = adopted(traits, age_s)
    assert (port.phase, len(port.resumes_s), port.machine.may_leave) == ("resume", sent, not traits.latches)


@pytest.mark.parametrize(
    "away", [lambda port: port.blind(100, 100), lambda p: p.flow(0, 100, 100, after_gap=True)]
)
def test_a_lease_that_ran_out_while_nothing_was_heard_is_not_resumed_again(away):
    port = away(Port(LEASED).rest()).flow(0, 900)
    assert (port.phase, port.resumes_s) == ("fault", [120])


def test_a_latching_pause_of_unknown_age_may_be_still_on_its_way():
    port = adopted(POLLED, None, earlier="35").show("35").flow(10, 100)
    assert port.show("off").resumes_s == [100]


def test_after_disable_a_stop_that_follows_a_running_switch_is_the_owners_even_within_the_lease():
    port = Port(LATCHING, "on").show("off").rest().show("on")
    port.machine.disabled = True
    assert (port.show("off").flow(0, 900).phase, port.resumes_s) == ("clear", [120])


def test_a_barred_resume_stays_barred_after_a_restart():
    port = adopted(ECHOING, shown_stopped=True).show("on")
    port.machine.yield_to_owner()
    assert not port.machine.record.barred
    port.machine.disabled = True
    port.machine.yield_to_owner()
    assert (port.show("off").blind(900).phase, port.resumes_s) == ("fault", [0])
    assert adopted(ECHOING, barred=port.disk.barred).show("off").blind(900).resumes_s == []


def test_an_alarm_outlives_a_restart():
    assert adopted(LATCHING, alarmed=True).phase == "fault"


def test_a_charger_that_has_shown_nothing_has_no_earlier_setting():
    machine = PauseMachine()
    machine.decide("p", 10.0, PLAN)
    assert machine.record.earlier is None


def test_a_report_that_is_repeated_does_not_start_the_echos_time_afresh():
    assert Port(BMS, "on").show("off").rest().show("on").flow(1, 40).show("on").flow(1, 6).phase == "clear"


def test_a_report_is_not_live_unless_said_to_be_and_an_unknown_setting_shows_nothing():
    port = Port(LATCHING, "on").show("off").show(None)
    port.machine.shown("on")
    assert not port.disk.lifted


def test_a_report_with_no_pause_open_is_not_stored():
    assert Port(plan=None).show("off").writes == 0


def test_slow_samples_count_in_full_towards_the_alarm():
    assert Port().rest().flow(0, 120, 60).phase == "fault"


def test_shutdown_leaves_an_alarm_standing_and_finds_nothing_to_do_once_it_is_dismissed():
    port = Port().rest().flow(0, 200)
    port.machine.leave()
    assert (port.phase, port.disk.alarmed) == ("fault", True)
    port.machine.dismiss()
    port.machine.leave()
    assert port.phase == "clear"


def test_what_a_switch_showed_before_the_connection_was_lost_is_no_evidence():
    port = Port(ECHOING, "on").show("off").rest().show("on")
    port.machine.connection(False)
    assert port.flow(10, 5).phase == "resume"
    assert port.show("on").flow(10).phase == "clear"


def test_an_echo_must_stand_afresh_after_the_switch_was_unknown():
    port = Port(BMS, "on").show("off").rest().show("on").flow(1, 40).show(None).show("on")
    assert port.flow(1, 40).phase == "resume"
    assert port.flow(1, 10).phase == "clear"


def test_a_switch_that_keeps_showing_on_does_not_stand_in_for_the_current():
    port = Port(LATCHING, "on").show("off").rest().show("on").flow(0, 200).show("on")
    assert port.phase == "fault"


def test_a_rest_is_a_stop_whatever_the_sensor_reads_in_it():
    assert Port().flow(9, 60, resting=True).phase == "relax"


def test_a_record_that_has_lost_its_current_is_not_ended_by_none():
    port = Port(LATCHING, plan=None)
    port.machine.adopt(PauseRecord("p"), 0)
    assert port.flow(0, 5).phase == "resume"
    assert port.flow(1).phase == "clear"


def test_a_switch_seen_to_stop_and_run_need_not_sit_out_the_lease():
    assert Port(LATCHING, "on").show("off").show("on").flow(10).phase == "clear"


def test_a_polled_switch_with_nothing_to_restore_is_resumed_without_waiting_for_a_report():
    port = Port(replace(LEASED, reports_often=True), "on").rest()
    assert (port.resumes_s, port.asks) == ([120], 0)
