"""What no schema checks: that the image, the manifests and the unit agree with the service."""

import re
import subprocess
import tomllib

import yaml
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from relaxtrack.runtime.config.schema import load_config
from relaxtrack.runtime.wiring import pack_profiles
from tests.deploy.stack import DEPLOY, DOCKERFILE, IMAGE_COMMAND, IMAGE_ENV, REPO

PROJECT = tomllib.loads((REPO / "pyproject.toml").read_text())["project"]
MANIFESTS = {path.stem: yaml.safe_load(path.read_text()) for path in (DEPLOY / "kubernetes").glob("*.yaml")}
SET = MANIFESTS["statefulset"]["spec"]
POD = SET["template"]["spec"]
(CONTAINER,) = POD["containers"]
MOUNTS = {mount["name"]: mount["mountPath"] for mount in CONTAINER["volumeMounts"]}


def pod_config(folder, ordinal):
    """As the service reads it in that pod."""
    fields = {"metadata.name": f"{MANIFESTS['statefulset']['metadata']['name']}-{ordinal}"}
    env = {
        each["name"]: each.get("value") or fields[each["valueFrom"]["fieldRef"]["fieldPath"]]
        for each in CONTAINER["env"]
    }
    text = MANIFESTS["configmap"]["data"][IMAGE_COMMAND[-1].removeprefix(MOUNTS["config"] + "/")]
    (folder / "password").write_text("word")
    (folder / "config.toml").write_text(text.replace(MOUNTS["secrets"], folder.as_posix()))
    return load_config(folder / "config.toml", IMAGE_ENV | env)


def test_the_pods_share_the_fleet_with_one_owner_for_each_pack(tmp_path):
    configs = [pod_config(tmp_path, ordinal) for ordinal in range(SET["replicas"])]
    shares = [list(pack_profiles(config)) for config in configs]
    assert all(shares)
    assert sorted(pack for share in shares for pack in share) == sorted(pack.id for pack in configs[0].packs)
    assert {config.replicas for config in configs} == {SET["replicas"]}
    assert [config.status_topic for config in configs] == [
        "bms/status/relaxtrack-0",
        "bms/status/relaxtrack-1",
    ]


def test_a_pod_keeps_its_state_on_its_claim_and_is_probed_on_its_port(tmp_path):
    config, (claim,) = pod_config(tmp_path, 0), SET["volumeClaimTemplates"]
    assert str(config.state_dir) == MOUNTS[claim["metadata"]["name"]]
    assert f"\nVOLUME {config.state_dir}\n" in DOCKERFILE
    assert f"\nUSER {POD['securityContext']['runAsUser']}:" in DOCKERFILE
    assert CONTAINER["ports"] == [{"name": "metrics", "containerPort": config.metrics.port}]
    assert CONTAINER["image"].endswith(f":{PROJECT['version']}")
    assert MANIFESTS["service"]["metadata"]["name"] == SET["serviceName"]
    assert MANIFESTS["service"]["spec"]["selector"] == SET["template"]["metadata"]["labels"]


def test_the_units_state_folder_is_the_services(tmp_path):
    unit = (DEPLOY / "systemd/relaxtrack.service").read_text().replace("%S", "/var/lib")
    env = dict(word.split("=") for word in re.search("^Environment=(.*)", unit, re.M)[1].split())
    (tmp_path / "config.toml").write_text('[[packs]]\nid = "shed"\ncells = 4\nprofile = "lfp"\n')
    writable = "/var/lib/" + re.search("^StateDirectory=(.*)", unit, re.M)[1]
    assert str(load_config(tmp_path / "config.toml", env).state_dir) == writable


def test_a_windows_checkout_keeps_the_line_ends_that_containers_need(tmp_path):
    script = tmp_path / "secrets.sh"
    script.write_bytes(original := (DEPLOY / "compose/secrets.sh").read_bytes())
    (tmp_path / ".gitattributes").write_bytes((REPO / ".gitattributes").read_bytes())
    for command in ("init", "add .", "checkout-index --all --prefix=out/"):
        subprocess.run(["git", "-c", "core.autocrlf=true", *command.split()], cwd=tmp_path, check=True)
    assert (tmp_path / "out" / script.name).read_bytes() == original


def test_every_dependency_is_pinned_within_its_range():
    pins = [Requirement(line) for line in (DEPLOY / "constraints.txt").read_text().splitlines()]
    assert all(pin.url is None and re.fullmatch(r"==[\w.]+", str(pin.specifier)) for pin in pins)
    for needed in map(Requirement, PROJECT["dependencies"]):
        versions = [str(pin.specifier)[2:] for pin in pins if pin.name == canonicalize_name(needed.name)]
        assert versions and all(each in needed.specifier for each in versions), f"{needed}: run deploy/pin"
