"""An origin, a name server and a client, in the sealed network that .ci/check-deploy makes."""

import contextlib
import hmac
import http.client
import http.server
import os
import re
import signal
import socket
import ssl
import subprocess
import tempfile
import threading
import time
import unittest
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import ClassVar

ROOT = Path(__file__).parents[2]
CAMOD = ROOT / "target/static/bin/camod"
KEY = "deploy-0123456789abcdef"
ORIGIN_ADDRESS = "127.0.0.2"
# Where nginx listens.
FRONT = "img.example.com"
# Where Docker has its name server.
NAME_SERVER = "127.0.0.11"
PNG = b"\x89PNG\r\n\x1a\nand the rest of an image"
# A real name in a how-to. In the sealed network, it leads to the origin too.
PUBLISHER = "easylist.to"
TLS_NAMES = [PUBLISHER, *(f"{name}.example" for name in ["origin", "images", "pictures", "lists", "listed"])]
LISTS = {
    "/list": b"listed.example\n",
    "/hosts.txt": b"0.0.0.0 ads.example\n0.0.0.0 listed.example\n",
    "/easylist/easyprivacy.txt": b"[Adblock Plus 1.1]\n||google-analytics.com^\n",
}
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


def code_blocks(page: Path) -> list[tuple[str, str]]:
    """The language and the text of each."""
    return re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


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
    """Serves the lists, and a PNG at any other path. At /slow, that trickles, and at /tagged it has a
    long header. One host wants a Referer."""

    paths: ClassVar[list[str]] = []
    down: ClassVar[set[str]] = set()

    def do_GET(self) -> None:
        self.paths.append(self.path)
        if self.headers["Host"] == "pictures.example" and "Referer" not in self.headers:
            self.send_error(403)
            return
        if self.path in self.down:
            self.send_error(503)
            return
        body = LISTS.get(self.path, PNG)
        seconds = SLOW_SECONDS if self.path == "/slow" else 0
        self.send_response(200)
        self.send_header("Content-Type", "image/png")
        self.send_header("Content-Length", str(len(body) + seconds))
        self.send_header("Cache-Control", "no-store" if self.path == "/pixel.gif" else "max-age=600")
        if self.path == "/tagged":
            self.send_header("ETag", f'"{"a" * 60_000}"')
        self.end_headers()
        if self.command == "HEAD":
            return
        self.wfile.write(body)
        with contextlib.suppress(OSError):
            for _ in range(seconds):
                time.sleep(1)
                self.wfile.write(b".")

    do_HEAD = do_GET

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
        names = ["-subj", "/CN=origin.example", "-addext", "subjectAltName=DNS:" + ",DNS:".join(TLS_NAMES)]
        run("openssl", "req", "-x509", "-noenc", *names, "-keyout", key, "-out", self.certificate)
        self.tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        self.tls.load_cert_chain(self.certificate, key)
        for port in 80, 443:
            self.serve(http.server.ThreadingHTTPServer((ORIGIN_ADDRESS, port), Origin))

        self.hosts = self.scratch / "hosts"
        self.hosts.touch()
        self.name_server = self.enterContext(
            daemon(
                *["dnsmasq", "--keep-in-foreground", "--conf-file=", "--pid-file=", "--user=root"],
                *["--no-resolv", "--no-hosts", f"--addn-hosts={self.hosts}", "--local=/example/"],
                *[f"--host-record={FRONT},127.0.0.1", f"--host-record={PUBLISHER},{ORIGIN_ADDRESS}"],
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

    def serve(self, server: http.server.ThreadingHTTPServer) -> None:
        """Until the test ends. On port 443, it speaks TLS."""
        self.enterContext(server)
        if server.server_port == 443:
            server.socket = self.tls.wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
        self.addCleanup(server.shutdown)

    def add_public_addresses(self, *networks: str) -> None:
        """The guard takes these for public. In the sealed network they lead to this machine alone."""
        self.addCleanup(run, "ip", "address", "flush", "dev", "lo", "scope", "global")
        for network in networks:
            run("ip", "address", "add", network, "dev", "lo")

    def set_hosts(self, text: str) -> None:
        self.hosts.write_text(text)
        self.name_server.send_signal(signal.SIGHUP)

    def assert_serves(self, address: str, path: str) -> None:
        self.assertEqual(get(address, path), (200, PNG))

    @contextlib.contextmanager
    def nginx(self, site: str, replicas: int = 1) -> Iterator[None]:
        """Runs a file of deploy/ on 127.0.0.1 alone, since the origin has port 80 too.

        As on Debian, another site is the default, unless the file names no host.
        """
        text = (ROOT / "deploy" / site).read_text().replace("listen 80;", "listen 127.0.0.1:80;")
        text = text.replace("#server ", "server ", replicas - 1)
        if "server_name" in text:
            text += "server { listen 127.0.0.1:80 default_server; return 500; }"
        config = self.scratch / "nginx.conf"
        process = "daemon off; master_process off; pid pid; error_log nginx.log; events {}"
        config.write_text(f"{process} http {{ access_log off;\n{text} }}")
        with daemon("nginx", "-p", self.scratch, "-e", "stderr", "-c", config):
            eventually("nginx listens", lambda: get(FRONT, "/"))
            yield
