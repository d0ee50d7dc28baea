"""A real Mosquitto on a free loopback port, for tests and benchmarks."""

import getpass
import os
import shutil
import signal
import socket
import subprocess
import tempfile
import time
from pathlib import Path

import pytest


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_until(condition, what="the condition", timeout_s=30.0):
    """The first true value of condition()."""
    deadline = time.monotonic() + timeout_s
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {timeout_s:.0f} s for {what() if callable(what) else what}")
        time.sleep(0.01)
    return value


def find_program(name):
    path = shutil.which(name, path=os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin"]))
    if path is None:
        pytest.skip(f"{name} is not installed")
    return path


class Mosquitto:
    """Use as a context manager. stop() and start() keep the port and lose what was retained.

    users maps names to passwords, acl is the text of an ACL file, and extra holds further config lines.
    With tls, ca_file verifies the broker; client_certificates demands cert_file and key_file too.
    """

    host = "127.0.0.1"

    def __init__(self, *, users=None, acl=None, tls=False, client_certificates=False, extra=()):
        self._program = find_program("mosquitto")
        self._process = None
        self._has_run = False
        self.folder = Path(tempfile.mkdtemp(prefix="mosquitto-"))
        self.port = free_port()
        self._lines = [f"allow_anonymous {'false' if users else 'true'}", *extra]
        if users:
            path = self._write("passwords", "".join(f"{name}:{word}\n" for name, word in users.items()))
            subprocess.run([find_program("mosquitto_passwd"), "-U", path], check=True)
            self._lines.append(f"password_file {path}")
        if acl is not None:
            self._lines.append(f"acl_file {self._write('acl', acl)}")
        if tls or client_certificates:
            self._issue_certificates(client_certificates)

    def _write(self, name, text):
        path = self.folder / name
        path.write_text(text)
        path.chmod(0o600)
        return path

    def _issue_certificates(self, demand):
        import trustme

        authority = trustme.CA()
        self.ca_file = self._write("ca.pem", authority.cert_pem.bytes().decode())
        server = authority.issue_cert(self.host).private_key_and_cert_chain_pem.bytes().decode()
        client = authority.issue_cert("client.invalid")
        self.cert_file = self._write("client.pem", client.cert_chain_pems[0].bytes().decode())
        self.key_file = self._write("client.key", client.private_key_pem.bytes().decode())
        path = self._write("server.pem", server)
        self._lines += [f"cafile {self.ca_file}", f"certfile {path}", f"keyfile {path}"]
        self._lines.append(f"require_certificate {'true' if demand else 'false'}")

    @property
    def log(self):
        return (self.folder / "log").read_text()

    def start(self):
        for _ in range(5):
            if self._launch():
                return self
            if self._has_run:  # a restart must keep its port
                time.sleep(0.2)
            else:  # another test took the port first
                self.port = free_port()
        raise RuntimeError(f"Mosquitto did not start:\n{self.log}")

    def _launch(self):
        head = [f"user {getpass.getuser()}", "set_tcp_nodelay true", f"listener {self.port} {self.host}"]
        config = self._write("mosquitto.conf", "\n".join([*head, *self._lines, ""]))
        with (self.folder / "log").open("w") as log:
            self._process = subprocess.Popen([self._program, "-c", config], stdout=log, stderr=log)
        wait_until(lambda: " running" in self.log or self._process.poll() is not None, "Mosquitto to start")
        running = self._process.poll() is None
        self._has_run |= running
        return running

    def stop(self):
        if self._process is not None:
            self._process.kill()
            self._process.wait()
            self._process = None

    def change_acl(self, acl):
        """Connections stay open."""
        self._write("acl", acl)
        self._process.send_signal(signal.SIGHUP)

    def restart(self):
        self.stop()
        self.start()

    def __enter__(self):
        return self.start()

    def __exit__(self, *error):
        self.stop()
        shutil.rmtree(self.folder, ignore_errors=True)


@pytest.fixture
def broker():
    with Mosquitto() as running:
        yield running
