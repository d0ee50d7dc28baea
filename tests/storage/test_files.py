import os
from pathlib import Path

import pytest

from relaxtrack.cli.main import main
from relaxtrack.storage.imports import keep_copy
from relaxtrack.storage.lock import pack_lock
from relaxtrack.storage.store import Changes, PackStore, Series

SERIES = Series(1, "abc", 5.0)


@pytest.mark.parametrize(
    "command",
    [
        "report rest.csv --profile nmc532 --out",
        "report rest.csv --profile nmc532 --csv",
        "calibrate rest.csv --capacity-ah 5 --out",
        "calibrate rest.csv --capacity-ah 5 --out cell.json --plot",
        "init --cells 1 --profile nmc532 --capacity-ah 5 --force --out",
        "learn rest.csv --capacity-ah 5 --out",
    ],
)
def test_no_output_can_be_written_over_a_store(tmp_path, monkeypatch, capsys, command):
    monkeypatch.chdir(tmp_path)
    Path("rest.csv").write_text("time_s,current_a,voltage_v\n0,0,3.7\n10,0,3.7\n")
    shed = PackStore(Path("state"), "shed", SERIES, "cell")
    shed.write(Changes())
    os.link(shed.path, "hard.png")
    Path("soft.png").symlink_to(f"{shed.path}-journal")
    names = ["state/shed.sqlite3", "state/shed.sqlite3-journal", "state/new.sqlite3", "state/shed.disabled"]
    names += ["hard.png", "soft.png", str(keep_copy(shed))]
    before = {path: path.read_bytes() for path in Path("state").iterdir()}
    for name in names:
        assert main([*command.split(), name]) == 2
        assert f"{name} belongs to a pack's store" in capsys.readouterr().err
    assert {path: path.read_bytes() for path in Path("state").iterdir()} == before


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can give a file away")
def test_what_root_makes_belongs_to_the_folders_owner(tmp_path):
    os.chown(tmp_path, 1234, 5678)
    shed, lock = PackStore(tmp_path / "state", "shed", SERIES, "cell"), pack_lock(tmp_path / "state", "shed")
    assert lock.acquire()
    lock.release()
    shed.write(Changes())
    keep_copy(shed)
    shed.salvage()
    shed.write(Changes({"p1": {}}))
    assert {(path.stat().st_uid, path.stat().st_gid) for path in tmp_path.rglob("*")} == {(1234, 5678)}
