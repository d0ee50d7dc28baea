"""The compose file's services, run as local processes from its own commands and mounted files.

Only addresses and paths are changed: every host becomes loopback, on a free port.
"""

import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import urllib.error
import urllib.parse
import urllib.request
from pathlib import Path

import yaml

from tests.support.broker import find_program, free_port, wait_until

REPO = Path(__file__).parents[2]
DEPLOY = REPO / "deploy"
SERVICES = yaml.safe_load((REPO / "docker-compose.yml").read_text())["services"]
DOCKERFILE = (REPO / "Dockerfile").read_text()
IMAGE_ENV = dict(re.findall(r"(RELAXTRACK_\w+)=(\S+)", DOCKERFILE))
IMAGE_COMMAND = json.loads(re.search(r"^CMD (.*)", DOCKERFILE, re.M)[1])
HEALTH_CHECK = json.loads(
    re.search(r"^HEALTHCHECK .*? CMD (\[.*?\])$", DOCKERFILE.replace("\\\n", ""), re.M)[1]
)
IS_ROOT = hasattr(os, "geteuid") and os.geteuid() == 0
# Of the official image.
MOSQUITTO_ARGUMENTS = ["-c", "/mosquitto/config/mosquitto.conf"]


def user_id(service):
    return int(SERVICES[service]["user"].split(":")[0])


class Stack:
    def __init__(self):
        self.folder = Path(tempfile.mkdtemp(prefix="compose-"))
        self.folder.chmod(0o755)  # the broker runs as its own user
        shutil.copytree(DEPLOY, self.folder / "deploy")
        self.mqtt_port, self.metrics_port, self.prometheus_port = free_port(), free_port(), free_port()
        self.processes = {}

    def localised(self, service, text):
        """With the service's mounted paths replaced by the local ones."""
        mounts = {}
        for volume in SERVICES[service]["volumes"]:
            source, target = volume.split(":")[:2]
            mounts[target] = self.folder / source
            if not source.startswith("."):
                mounts[target].mkdir(exist_ok=True)
        targets = "|".join(map(re.escape, sorted(mounts, key=len, reverse=True)))
        return re.sub(rf'(?<![^\s="])(?:{targets})', lambda found: str(mounts[found[0]]), text)

    def edit(self, service, path, changes):
        file = Path(self.localised(service, path))
        text = self.localised(service, file.read_text())
        for old, new in changes.items():
            assert old in text
            text = text.replace(old, new)
        file.write_text(text)

    def secrets(self, *arguments):
        find_program("mosquitto_passwd")
        command = [self.localised("secrets", word) for word in SERVICES["secrets"]["entrypoint"]]
        return subprocess.run([*command, *arguments], capture_output=True, text=True)

    def login(self, name):
        return name, (self.folder / "secrets" / name).read_text()

    def log(self, service):
        return (self.folder / f"{service}.log").read_text()

    def start_mosquitto(self):
        made = self.secrets()
        assert made.returncode == 0, made.stderr
        self.edit(
            "mosquitto", MOSQUITTO_ARGUMENTS[1], {"listener 1883": f"listener {self.mqtt_port} 127.0.0.1"}
        )
        user = {"user": user_id("mosquitto"), "group": user_id("mosquitto")} if IS_ROOT else {}
        self._start("mosquitto", [find_program("mosquitto")], MOSQUITTO_ARGUMENTS, **user)
        wait_until(lambda: " running" in self.log("mosquitto"), lambda: self.log("mosquitto"))

    def start_relaxtrack(self, service, arguments):
        self.edit(service, arguments[2], {'"mosquitto"': f'"127.0.0.1"\nport = {self.mqtt_port}'})
        self._start(service, [sys.executable, "-m", "relaxtrack"], arguments, env=self._environment(service))

    def healthy(self):
        """By the image's own health check."""
        command = [sys.executable, *HEALTH_CHECK[1:]]
        return (
            subprocess.run(command, env=self._environment("relaxtrack"), capture_output=True).returncode == 0
        )

    def start_prometheus(self):
        changes = {
            "relaxtrack:9464": f"127.0.0.1:{self.metrics_port}",
            "scrape_interval: 5s": "scrape_interval: 1s",
            "evaluation_interval: 15s": "evaluation_interval: 1s",
        }
        self.edit("prometheus", "/etc/prometheus/prometheus.yml", changes)
        self.edit("prometheus", "/etc/prometheus/alerts.yml", {"interval: 2m": "interval: 1s"})
        program = [find_program("prometheus"), f"--web.listen-address=127.0.0.1:{self.prometheus_port}"]
        self._start("prometheus", program, SERVICES["prometheus"]["command"])
        wait_until(lambda: "ready to receive" in self.log("prometheus"), lambda: self.log("prometheus"), 60)

    def ask(self, path, **parameters):
        """Prometheus' HTTP API."""
        url = f"http://127.0.0.1:{self.prometheus_port}/api/v1/{path}?{urllib.parse.urlencode(parameters)}"
        try:
            with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, timeout=30) as answer:
                return json.load(answer)["data"]
        except urllib.error.HTTPError as error:
            with error:
                raise AssertionError(f"{parameters}: {error.read().decode()}") from None

    def stop(self, service):
        process = self.processes.pop(service)
        process.kill()
        process.wait()

    def _environment(self, service):
        local = {"RELAXTRACK_METRICS__HOST": "127.0.0.1", "RELAXTRACK_METRICS__PORT": str(self.metrics_port)}
        return {
            **os.environ,
            **{key: self.localised(service, text) for key, text in IMAGE_ENV.items()},
            **local,
        }

    def _start(self, service, program, arguments, **options):
        command = [*program, *(self.localised(service, word) for word in arguments)]
        with (self.folder / f"{service}.log").open("w") as log:
            self.processes[service] = subprocess.Popen(command, stdout=log, stderr=log, **options)

    def __enter__(self):
        return self

    def __exit__(self, *error):
        for service in reversed(list(self.processes)):
            self.stop(service)
            print(f"-- {service}", self.log(service)[-3000:], sep="\n")
        shutil.rmtree(self.folder, ignore_errors=True)
