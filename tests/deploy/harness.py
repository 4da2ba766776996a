"""An origin, a name server and a client, in the sealed network that .ci/check-deploy makes."""

import contextlib
import hmac
import http.client
import http.server
import os
import socket
import ssl
import subprocess
import tempfile
import threading
import time
import unittest
from collections.abc import Callable, Iterator
from pathlib import Path

ROOT = Path(__file__).parents[2]
CAMOD = ROOT / "target/static/bin/camod"
KEY = "deploy"
ORIGIN_ADDRESS = "127.0.0.2"
# Where Docker has its name server.
NAME_SERVER = "127.0.0.11"
PNG = b"\x89PNG\r\n\x1a\nand the rest of an image"
# Long enough for a busy machine. Only a failing test waits this long.
TIMEOUT = 60
# The length of a download that the default --shutdown-timeout would wait for.
SLOW_SECONDS = 24

Command = str | Path


def run(*command: Command) -> str:
    """What the command prints. It must succeed."""
    done = subprocess.run(command, capture_output=True, text=True, check=False, timeout=20 * TIMEOUT)
    assert done.returncode == 0, f"{command}: {done.stdout}{done.stderr}"
    return done.stdout


@contextlib.contextmanager
def daemon(*command: Command, env: dict[str, str] | None = None) -> Iterator[subprocess.Popen[bytes]]:
    with subprocess.Popen(command, env=env, stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL) as process:
        try:
            yield process
        finally:
            process.terminate()


def eventually(what: str, holds: Callable[[], object]) -> None:
    deadline = time.monotonic() + TIMEOUT
    while time.monotonic() < deadline:
        with contextlib.suppress(OSError):
            if holds():
                return
        time.sleep(0.05)
    raise AssertionError(f"never happened: {what}")


def sign(url: str, key: str = KEY) -> str:
    return f"/{hmac.new(key.encode(), url.encode(), 'sha1').hexdigest()}/{url.encode().hex()}"


def get(address: str, path: str) -> tuple[int, bytes]:
    connection = http.client.HTTPConnection(address, timeout=TIMEOUT)
    with contextlib.closing(connection):
        connection.request("GET", path)
        response = connection.getresponse()
        return response.status, response.read()


@contextlib.contextmanager
def camod(address: str, *flags: str, variables: dict[str, str]) -> Iterator[None]:
    """The static binary, which may dial the origin. It is to listen at that address."""
    with daemon(CAMOD, *flags, env={"CAMOD_ALLOW_NETWORK": ORIGIN_ADDRESS, **variables}):
        eventually("camod is well", lambda: get(address, "/healthcheck")[0] == 200)
        yield


class Origin(http.server.BaseHTTPRequestHandler):
    """Serves a block list at /list, and a PNG at any other path. At /slow, that trickles."""

    def do_GET(self) -> None:
        body = b"listed.example\n" if self.path == "/list" else PNG
        seconds = SLOW_SECONDS if self.path == "/slow" else 0
        self.send_response(200)
        self.send_header("Content-Type", "image/png")
        self.send_header("Content-Length", str(len(body) + seconds))
        self.end_headers()
        self.wfile.write(body)
        with contextlib.suppress(OSError):
            for _ in range(seconds):
                time.sleep(1)
                self.wfile.write(b".")

    def log_message(self, format: str, *args: object) -> None:
        pass


class Sealed(unittest.TestCase):
    """Has a scratch folder, and an origin behind every name under .example, over http and https."""

    def setUp(self) -> None:
        if os.getpid() != 1 or run("ip", "-oneline", "address", "show", "scope", "global"):
            self.fail("the network is not sealed: run .ci/check-deploy")
        run("ip", "link", "set", "lo", "up")
        # buildah would hand these to the container.
        for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
            del os.environ[name]
        self.scratch = Path(self.enterContext(tempfile.TemporaryDirectory()))

        self.certificate, key = self.scratch / "origin.pem", self.scratch / "origin.key"
        names = ["-subj", "/CN=origin.example", "-addext", "subjectAltName=DNS:origin.example"]
        run("openssl", "req", "-x509", "-noenc", *names, "-keyout", key, "-out", self.certificate)
        tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        tls.load_cert_chain(self.certificate, key)
        for port in 80, 443:
            origin = self.enterContext(http.server.ThreadingHTTPServer((ORIGIN_ADDRESS, port), Origin))
            if port == 443:
                origin.socket = tls.wrap_socket(origin.socket, server_side=True)
            threading.Thread(target=origin.serve_forever, args=[0.05], daemon=True).start()
            self.addCleanup(origin.shutdown)

        self.hosts = self.scratch / "hosts"
        self.hosts.touch()
        self.name_server = self.enterContext(
            daemon(
                *["dnsmasq", "--keep-in-foreground", "--conf-file=", "--pid-file=", "--user=root"],
                *["--no-resolv", "--no-hosts", f"--addn-hosts={self.hosts}", "--local=/example/"],
                *[f"--address=/example/{ORIGIN_ADDRESS}", f"--listen-address={NAME_SERVER}"],
                "--bind-interfaces",
            )
        )
        self.resolv_conf = self.scratch / "resolv.conf"
        self.resolv_conf.write_text(f"nameserver {NAME_SERVER}\n")
        self.resolv_conf.chmod(0o644)
        run("mount", "--bind", self.resolv_conf, "/etc/resolv.conf")
        self.addCleanup(run, "umount", "/etc/resolv.conf")
        eventually("names resolve", lambda: socket.gethostbyname("origin.example"))

    def assert_serves(self, address: str, path: str) -> None:
        self.assertEqual(get(address, path), (200, PNG))
