"""The pause machine with each real preset, judged by the stand-in's true state."""

import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.faults import seeded
from benchmarks.faults.model import RIGS, Installation, ModelSite
from relaxtrack.control.pause import PauseMachine
from relaxtrack.wire.equipment.charger import MappedCharger
from relaxtrack.wire.equipment.config import ChargerConfig
from relaxtrack.wire.equipment.presets import CHARGERS
from relaxtrack.wire.ports import Rejection
from tests.support.standins import chargers
from tests.support.standins.bench import Out
from tests.support.standins.chargers import FULL, LOW, OFF

LEASED = ("native", "battery-emulator", "evcc-battery", "shelly", "tasmota")
REPORTING = ("esphome", "batmon", "victron", "evcc", "shelly", "tasmota")
LIMIT = chargers.VenusWithDvcc.LIMIT
EMULATOR_LIMITS = "BE/command/SET_LIMITS"
HOUR_S = 3600


def paused(name, device=None, **conditions):
    site = ModelSite(RIGS[name], device)
    vars(site).update(conditions)
    assert site.pause()
    assert not site.run(60).device.charging
    return site


def deafen(site):
    site.commands.lost = lambda: True
    return site


def mend(site):
    site.commands.lost = bool
    return site


def rival_sends(site, topic, fields):
    theirs = Out(topic, json.dumps(fields))
    site.commands.put(theirs, site.now_s)
    site.say([theirs])
    return site


def is_over(site):
    return site.device.charging and not site.machine.open and not site.disk


def test_every_preset_has_a_stand_in():
    assert {rig.charger.get("preset") for rig in RIGS.values()} == {None, *CHARGERS}


@pytest.mark.parametrize("restart", [False, True])
@pytest.mark.parametrize("name", RIGS)
def test_a_pause_holds_until_its_resume(name, restart):
    site = paused(name)
    if restart:
        site.kill()
        site.start()
    else:
        assert not site.run(55).device.charging
    assert is_over(site.run(115))
    assert site.control.refusal() is None


@pytest.mark.parametrize("name", ["esphome", "victron", "tasmota"])
def test_a_kill_at_any_step_leaves_no_charger_off(name):
    for at_s in range(0, 160, 5):
        site = seeded.play(seeded.Episode(name, (seeded.Strike("kill -9", at_s, 30),), 0))
        assert site.device.charging and +site.verdicts == {"pauses": 1}


@pytest.mark.parametrize("name", RIGS)
def test_latches_tells_the_truth(name):
    site = paused(name)
    site.kill()
    assert site.config.latches == (name not in LEASED) == (not site.run(240).device.charging)


@pytest.mark.parametrize("name", [name for name in RIGS if name not in LEASED])
def test_the_alarm_and_the_resumes_outlast_a_day_of_lost_commands_and_a_restart(name):
    site = deafen(paused(name)).run(300)
    assert site.alarmed
    site.kill()
    site.start()
    assert site.alarmed and site.run(3 * HOUR_S).alarmed
    assert is_over(mend(site).run(400))


@pytest.mark.parametrize(
    "name", ["victron", "evcc", "openevse", "esphome, another monitor", "custom, no feedback"]
)
def test_current_from_a_second_source_confirms_no_resume(name):
    site = deafen(paused(name, second_a=30.0)).run(2400)
    assert site.alarmed and site.disk
    assert is_over(mend(site).run(400))


@pytest.mark.parametrize("name", ["victron", "evcc", "openevse", "esphome, another monitor"])
def test_the_morning_sun_confirms_no_resume_against_the_switch(name):
    site = deafen(paused(name)).run(600)
    site.second_a = 100.0
    assert site.run(600).alarmed


@pytest.mark.parametrize("back_after_s", range(60, 240, 5))
def test_a_false_echo_never_ends_the_resumes(back_after_s):
    site = paused("esphome")
    site.device.linked = False
    site.run(back_after_s).device.linked = True
    assert is_over(site.run(30))


def test_a_false_echo_and_a_second_source_together_confirm_nothing():
    site = paused("esphome, another monitor", second_a=10.0)
    site.device.linked = False
    assert site.run(HOUR_S).alarmed


@pytest.mark.parametrize("poll_s", [5, 30])
def test_a_stale_on_between_two_offs_is_not_taken_for_someone_elses_stop(poll_s):
    site = ModelSite(RIGS["esphome, 30 s poll"])
    site.pause()
    for word, wait_s in (("ON", poll_s), ("OFF", 0)):
        site.say([Out("jk-bms/switch/charging/state", word, True)])
        site.run(wait_s)
    assert is_over(site.run(150))


@pytest.mark.parametrize("name", [*REPORTING, "openevse", "native", "battery-emulator"])
def test_a_cloud_after_the_pause_raises_no_alarm(name):
    site = paused(name)
    site.sun = 0.2
    assert is_over(site.run(160))


@pytest.mark.parametrize("name", RIGS)
def test_a_charge_that_had_finished_raises_the_alarm_only_if_nothing_shows_the_stop_is_over(name):
    site = paused(name, full=False)
    site.full = True
    assert site.run(400).alarmed == (name in ("custom, no feedback", "esphome, another monitor"))


@pytest.mark.parametrize("limit_a", [-1, 35, 12.5])
def test_victron_gets_its_earlier_limit_back(limit_a):
    site = paused("victron", chargers.VenusWithDvcc(limit_a=limit_a))
    site.kill()
    site.start()
    assert site.run(20).device.bus[LIMIT] == limit_a


@pytest.mark.parametrize("name", ["victron", "evcc"])
@pytest.mark.parametrize("unseen", ["never", "offline", "service down"])
def test_a_lower_setting_chosen_during_the_pause_is_not_raised(name, unseen):
    site = paused(name)
    site.offline = unseen == "offline"
    if unseen == "service down":
        site.kill()
    site.run(50).owner_sets(LOW)
    site.run(15).offline = False
    if unseen == "service down":
        site.start()
    assert is_over(site.run(400)) and site.device.level == LOW


def test_a_limit_that_cannot_be_read_is_not_written():
    site = paused("victron")
    site.reports.lost = lambda: True
    site.owner_sets(LOW)
    assert site.run(HOUR_S).alarmed and site.device.level == LOW


def test_a_limit_lowered_just_ahead_of_the_pause_is_the_one_restored():
    site = ModelSite(RIGS["victron"])
    site.commands.delay_s = 5
    site.pause()
    site.owner_sets(LOW)
    assert site.run(300).device.level == LOW


@pytest.mark.parametrize("earlier", [None, '1}, {"value": 99', [], "nan"])
def test_no_limit_is_guessed_from_a_damaged_record(earlier):
    site = paused("victron")
    site.kill()
    site.disk["p1"]["record"]["earlier"] = earlier
    site.start()
    assert site.run(300).alarmed and site.device.bus[LIMIT] == 0
    site.owner_sets(FULL)
    assert is_over(site.run(20))


@pytest.mark.parametrize("change", [{"preset": "renamed"}, {"a_key_of_another_release": 1}])
def test_a_stored_pause_outlives_its_presets_name_and_keys(change):
    site = paused("victron")
    site.kill()
    site.disk["p1"]["charger"] |= change
    site.start(ChargerConfig(preset="none"))
    assert is_over(site.run(30))


def test_every_pause_that_the_first_release_stored_is_released():
    site = paused("victron")
    site.kill()
    old = {key: site.disk["p1"][key] for key in ("until_s", "prefix")}
    site.disk = {
        "new": old
        | {"charger": {"preset": "victron", "prefix": site.config.prefix}, "saved": {"earlier": "9"}},
        "older": {"until_s": 0, "prefix": "elsewhere", "charger": {"preset": "native"}, "saved": {}},
    }
    site.start()
    assert is_over(site.run(60)) and site.device.bus[LIMIT] == 9
    assert [action for _, action in site.sent] == ["pause", "resume", "resume"]


@pytest.mark.parametrize("name", REPORTING)
def test_a_charger_that_someone_stopped_is_left_alone(name):
    site = ModelSite(RIGS[name])
    site.owner_sets(OFF)
    assert site.run(30).control.refusal() == "charger_already_stopped"


@pytest.mark.parametrize("name", ["victron", "evcc", "shelly", "tasmota"])
@pytest.mark.parametrize("restart", [False, True])
def test_a_stop_made_after_the_switch_was_shown_on_stands_though_no_current_came(name, restart):
    site = paused(name)
    site.sun = 0.0
    assert site.run(300).alarmed
    if restart:
        site.kill()
    site.owner_sets(OFF)
    if restart:
        site.start()
    assert site.run(HOUR_S).device.level == OFF and not site.machine.open


@pytest.mark.parametrize("name", ["shelly", "tasmota"])
def test_a_stop_found_after_a_lease_ran_out_unseen_is_alarmed_but_not_undone(name):
    site = paused(name)
    site.kill()
    site.run(600).owner_sets(OFF)
    site.device.reboot()  # so that not even a Shelly can say who stopped it
    site.start()
    assert site.run(HOUR_S).alarmed and not site.device.charging


@pytest.mark.parametrize("name", ["shelly", "tasmota"])
def test_a_plug_that_loses_its_lease_in_a_reboot_is_resumed(name):
    site = deafen(paused(name))
    site.device.reboot()
    assert site.run(HOUR_S).alarmed
    assert is_over(mend(site).run(400))


@pytest.mark.parametrize(("after_s", "restart"), [(0, False), (55, False), (20, True), (600, True)])
def test_a_shelly_that_someone_switches_off_while_our_pause_is_open_stays_off(after_s, restart):
    site = paused("shelly")
    if restart:
        site.kill()
    site.run(after_s).owner_sets(OFF)
    if restart:
        site.start()
    assert not (site.run(HOUR_S).device.charging or site.machine.open)


def test_a_shellys_auto_on_timer_is_not_taken_for_our_lease():
    site = paused("shelly", chargers.Shelly("shelly", auto_on_s=HOUR_S))
    site.owner_sets(OFF)
    assert not site.run(600).device.charging


def test_a_lease_that_outlives_the_resume_does_not_leave_the_plug_off():
    assert is_over(paused("shelly", chargers.Shelly("shelly", keeps_timer=True)).run(400))


def test_a_lease_that_outlives_the_resume_is_warned_of():
    charger = MappedCharger(ChargerConfig(preset="shelly", prefix="x"))
    charger.pause("p", 180, 0)
    with pytest.raises(Rejection, match="lease_not_cancelled"):
        charger.receive("x/status/switch:0", b'{"output": true, "timer_duration": 180.0}', False, 125)


def test_our_timer_does_not_undo_the_stop_of_an_owner_who_has_ended_the_pause():
    site = paused("tasmota")
    site.owner_sets(FULL)
    site.run(10).owner_sets(OFF)
    assert not site.run(400).device.charging


@pytest.mark.parametrize("preset", ["victron", "evcc", "tasmota", "shelly", "openevse"])
def test_no_pause_while_the_setting_is_unknown(preset):
    assert MappedCharger(ChargerConfig(preset=preset, prefix="x")).refusal() == "charger_setting_unknown"


def test_a_setting_that_is_no_longer_confirmed_is_unknown():
    site = ModelSite(RIGS["victron"])
    site.offline = True
    assert site.run(60).control.refusal() == "charger_setting_unknown"


@pytest.mark.parametrize(
    ("name", "device"),
    [("tasmota", chargers.Tasmota(pulse_s=9000)), ("shelly", chargers.Shelly("shelly", 9000))],
)
def test_a_plug_with_a_cut_off_timer_is_not_paused(name, device):
    site = ModelSite(RIGS[name], device)
    assert (site.pause(), site.control.refusal()) == (False, "charger_timer_set")
    assert not site.run(9000).device.charging


def test_tasmota_is_not_paused_until_it_has_shown_its_timer():
    charger = MappedCharger(ChargerConfig(preset="tasmota", prefix="x"))
    charger.receive("stat/x/POWER", b"ON", False, 0)
    charger.receive("stat/x/RESULT", b'{"POWER":"ON"}', False, 0)
    assert charger.refusal() == "charger_setting_unknown"
    charger.receive("stat/x/RESULT", b'{"PulseTime1":{"Set":0,"Remaining":0}}', False, 0)
    assert charger.refusal() is None


@pytest.mark.parametrize(
    ("name", "state", "reason"),
    [
        ("evcc", {"boost": True}, "charger_boost_on"),
        ("esphome", {"discharging": False}, "charger_discharge_off"),
        ("openevse", {"claim": {"state": "active", "max_current": 10}}, "charger_controlled_elsewhere"),
        ("openevse", {"claim": {"max_current": 10}}, "charger_controlled_elsewhere"),
        ("openevse", {"override": "active"}, "charger_controlled_elsewhere"),
        ("evcc-battery", {"external": "charge"}, "charger_controlled_elsewhere"),
    ],
)
def test_no_pause_upsets_what_the_owner_has_set(name, state, reason):
    site = ModelSite(RIGS[name])
    vars(site.device).update(state)
    site.say(site.device.announce())
    assert (site.run(5).pause(), site.control.refusal()) == (False, reason)


def test_evcc_battery_which_can_raise_a_limit_is_paused_only_by_consent():
    site = ModelSite(Installation(lambda: chargers.EvccBattery(30), {"preset": "evcc-battery"}))
    assert (site.pause(), site.control.refusal()) == (False, "charger_risk_not_accepted")
    assert paused("evcc-battery", chargers.EvccBattery(30)).run(200).device.limit_a == 60  # the risk is real


def test_evcc_battery_leaves_alone_a_mode_set_through_its_rest_api():
    site = paused("evcc-battery")
    site.say(site.device.set_external("charge", site.now_s))
    assert site.run(55).device.external == "charge"


def test_battery_emulator_keeps_the_house_supplied_and_an_equipment_stop():
    site = paused("battery-emulator")
    site.owner_sets(OFF)
    assert not (site.run(300).device.charging or site.device.house_was_cut)


def test_another_controllers_limit_is_neither_cleared_nor_replaced():
    site = rival_sends(paused("battery-emulator"), EMULATOR_LIMITS, {"max_charge": 50, "timeout": 900})
    assert is_over(site.run(300)) and site.device.limit_da == 50
    assert site.control.refusal() == "charger_controlled_elsewhere"


def test_no_pause_cancels_another_controllers_limit_before_its_timeout():
    site = ModelSite(RIGS["battery-emulator"])
    rival_sends(site, EMULATOR_LIMITS, {"max_discharge": 0, "timeout": HOUR_S}).run(HOUR_S - 10)
    assert (site.pause(), site.device.discharge_limit_da) == (False, 0)
    assert site.run(30).pause()


@pytest.mark.parametrize("retained", [False, True])
@pytest.mark.parametrize("payload", [b"{", b"0", b"{}", b'{"timeout": "soon"}', b'{"timeout": -1}'])
def test_a_rivals_command_with_no_readable_timeout_stands_for_ten_minutes(payload, retained):
    charger = MappedCharger(ChargerConfig(preset="battery-emulator", prefix="BE"))
    charger.receive(EMULATOR_LIMITS, payload, retained, 0)
    charger.tick(599)
    assert charger.refusal() == "charger_controlled_elsewhere"
    charger.tick(600)
    assert charger.refusal() is None


@pytest.mark.parametrize("unseen", ["never", "service down", "broker down"])
@pytest.mark.parametrize("limit", [{"max_current": 8}, {"charge_current": 8, "auto_release": True}])
def test_a_limit_that_joins_our_openevse_claim_outlives_its_release(limit, unseen):
    site = paused("openevse")
    if unseen == "service down":
        site.kill()
    site.connect(unseen != "broker down")
    rival_sends(site, "openevse/claim/set", limit).run(20)
    if unseen == "service down":
        site.start()
    site.connect(True)
    assert is_over(site.run(400)) and site.device.pilot_a == 8
    assert site.device.claim.items() >= limit.items()


def test_an_openevse_claim_is_not_released_before_it_has_been_read():
    site = rival_sends(paused("openevse"), "openevse/claim/set", {"max_current": 8}).run(5)
    site.kill()
    site._retained.clear()
    site.start()
    site.run(30).say(site.device.reconnect())
    assert is_over(site.run(60)) and site.device.pilot_a == 8


def test_a_deaf_batmon_is_resumed_once_it_has_been_restarted():
    site = paused("batmon")
    site.device.reconnect()
    assert site.run(2 * HOUR_S).alarmed
    site.device.reboot()
    assert is_over(site.run(310))


@pytest.mark.parametrize("name", RIGS)
def test_a_clean_stop_resumes_and_keeps_the_record_of_a_charger_that_latches(name):
    site = paused(name)
    site.terminate()
    assert site.run(30).device.charging
    assert bool(site.disk) == (name not in LEASED)


@given(st.binary(max_size=20) | st.text(max_size=12).map(lambda text: json.dumps({"value": text}).encode()))
def test_whatever_the_charger_shows_cannot_reshape_the_resume(payload):
    charger = MappedCharger(ChargerConfig(preset="victron", prefix="x"))
    try:
        charger.receive(charger.topics[0], payload, False, 0)
    except Rejection:
        assert charger.refusal() == "charger_setting_unknown"
    if charger.refusal() is None:
        assert isinstance(json.loads(charger.resume("p", charger.setting).payload)["value"], int | float)


@pytest.mark.parametrize("step_s", [-3600, 60, 3600, 1.7e9])
def test_a_clock_that_steps_while_the_pause_is_on_its_way_strands_no_charger(step_s):
    site = ModelSite(RIGS["victron"])
    site.commands.delay_s = 30
    site.pause()
    site.clock_offset_s += step_s
    for _ in range(5):
        site.run(5).say(site.device.announce())
    assert is_over(site.run(400))


@pytest.mark.parametrize("early", [False, True])
def test_a_removed_pack_whose_current_is_never_seen_yields_to_any_disable(early):
    site = paused("esphome")
    site.kill()
    site.pack_id, site.folder.disabled = "renamed", early
    site.start_orphan()
    if not early:
        site.run(60).main.disable()
    site.run(60).owner_sets(OFF)
    assert site.run(HOUR_S).alarmed and not site.device.charging


def test_the_campaign_catches_a_service_that_forgets_what_it_has_released(monkeypatch):
    strikes = (seeded.Strike("disk read-only", 20, 3000), seeded.Strike(seeded.DISABLE, 200, 300))
    episode = seeded.Episode("esphome", strikes, 0)
    assert +seeded.play(episode).verdicts == {"pauses": 1, "stops after disable": 1}
    monkeypatch.setattr(ModelSite, "retained", lambda _: [])
    assert seeded.play(episode).verdicts["undone after disable"]


def test_a_short_campaign_finds_nothing():
    totals, findings = seeded.campaign(300, seed=1)
    assert findings == [] and all(totals[kind] for kind in seeded.FAULTS)


@pytest.mark.parametrize(
    ("verdict", "method", "flawed"),
    [
        ("stranded", "_runs", lambda _, feedback: feedback.charging),
        ("unalarmed", "_insist", lambda *_, **__: None),
        ("raised", "_resume", lambda self, looked=False: self._port.resume(self.record)),
    ],
)
def test_the_campaign_catches_a_flawed_machine(monkeypatch, verdict, method, flawed):
    monkeypatch.setattr(PauseMachine, method, flawed)
    strikes = (("commands lost", 20, 3000), ("second source", -10, 9000))
    if verdict == "raised":
        strikes = (("owner flips the switch", 50, 600), ("equipment offline", 40, 40))
    episodes = (
        seeded.Episode("victron", tuple(map(seeded.Strike._make, strikes)), seed) for seed in range(9)
    )
    assert any(seeded.play(episode).verdicts[verdict] for episode in episodes)
