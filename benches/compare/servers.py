"""The origin and the proxies: how each is set up, started and asked."""

import hmac
import os
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from network import NAME_SERVER, ORIGIN_ADDRESS
from workloads import DOMAIN, WORKLOADS, Workload

PROXY_PORT = 8080
KEY = "compare"
PNG_SIGNATURE = b"\x89PNG\r\n\x1a\n"
# go-camo takes seconds to load a large ruleset.
START_SECONDS = 60


class Trouble(Exception):
    """The run cannot go on."""


@dataclass(frozen=True)
class Server:
    command: list[str]
    variables: dict[str, str] = field(default_factory=dict)
    # Where a proxy serves the workload's image, given the origin's host and a number for the URL.
    path: Callable[[str, int], str] = lambda host, number: "/"


def origin(folder: Path) -> Server:
    for workload in WORKLOADS.values():
        padding = os.urandom(workload.kibibytes * 1024 - len(PNG_SIGNATURE))
        (folder / workload.file).write_bytes(PNG_SIGNATURE + padding)
    make_certificates(folder)
    return Server(
        nginx(
            folder / "origin",
            f"""
            default_type image/png; sendfile on; open_file_cache max=16;
            server {{
                listen 80 backlog=4096; listen 443 ssl backlog=4096; root {folder}; expires 1h;
                ssl_protocols TLSv1.3; ssl_certificate {folder}/origin.pem;
                ssl_certificate_key {folder}/origin.key;
            }}""",
        )
    )


def baseline(folder: Path, workload: Workload) -> Server:
    """nginx at its cheapest: no log, no check even of a certificate, and no buffering to disk.

    It keeps its connections to one origin. For many it cannot, since it pools only those it is told of.
    """
    port = 443 if workload.scheme == "https" else 80
    target = "$arg_host" if workload.has_many_origins else "origin"
    configuration = f"""
        resolver {NAME_SERVER};
        upstream origin {{ server {ORIGIN_ADDRESS}:{port}; keepalive 2048; keepalive_requests 100000000; }}
        server {{
            listen 127.0.0.1:{PROXY_PORT} backlog=4096;
            location / {{
                proxy_pass {workload.scheme}://{target}; proxy_ssl_protocols TLSv1.3;
                proxy_http_version 1.1; proxy_set_header Connection "";
                proxy_buffering off; proxy_buffer_size 128k; proxy_buffers 4 128k;
            }}
        }}"""
    command = nginx(folder / "baseline", configuration)
    return Server(command, path=lambda host, number: f"/{workload.file}?host={host}&n={number}")


def camo(folder: Path, command: list[str], workload: Workload) -> Server:
    """camod or go-camo, which read the same variables."""
    variables = {
        "GOCAMO_HMAC": KEY,
        "GOCAMO_LISTEN": f"127.0.0.1:{PROXY_PORT}",
        "CAMOD_ALLOW_NETWORK": ORIGIN_ADDRESS,
        "SSL_CERT_FILE": str(folder / "authority.pem"),
    }

    def signed(host: str, number: int) -> str:
        url = f"{workload.scheme}://{host}/{workload.file}?n={number}".encode()
        return f"/{hmac.digest(KEY.encode(), url, 'sha1').hex()}/{url.hex()}"

    return Server(command, variables, signed)


def nginx(stem: Path, http: str) -> list[str]:
    """One process, whose CPU time and memory are then all of nginx's."""
    kinds = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
    temporary = " ".join(f"{kind}_temp_path {stem}-{kind};" for kind in kinds)
    configuration = stem.with_suffix(".conf")
    configuration.write_text(
        f"""daemon off; master_process off; user root; pid {stem}.pid; error_log stderr crit;
        events {{ worker_connections 16384; }}
        http {{ access_log off; keepalive_requests 100000000; {temporary} {http} }}"""
    )
    return ["nginx", "-e", "stderr", "-c", str(configuration)]


def make_certificates(folder: Path) -> None:
    """A chain with the key types of Let's Encrypt's, which set the cost of a handshake."""

    def issue(name: str, key: str, issuer: str | None, *extensions: str) -> None:
        request = f"openssl req -x509 -nodes -days 2 -newkey {key} -subj /CN={name}"
        request += f" -keyout {name}.key -out {name}.pem"
        request += f" -CA {issuer}.pem -CAkey {issuer}.key" if issuer else ""
        request += "".join(f" -addext {extension}" for extension in extensions)
        subprocess.run(request.split(), cwd=folder, check=True, capture_output=True)

    curve = "ec -pkeyopt ec_paramgen_curve:"
    issue("authority", "rsa:4096", None)
    issue("intermediate", f"{curve}P-384", "authority")
    names = f"subjectAltName=DNS:*.{DOMAIN}"
    issue("origin", f"{curve}P-256", "intermediate", "basicConstraints=CA:FALSE", names)
    with (folder / "origin.pem").open("a") as chain:
        chain.write((folder / "intermediate.pem").read_text())


@contextmanager
def running(server: Server, cores: str, port: int = PROXY_PORT) -> Iterator[int]:
    """Gives the process's id once it listens. It inherits no variable, so no egress proxy either."""
    with tempfile.TemporaryFile() as log:
        variables = {"PATH": os.environ["PATH"]} | server.variables
        process = subprocess.Popen(
            ["taskset", "-c", cores, *server.command], env=variables, stdout=log, stderr=log
        )
        try:
            deadline = time.monotonic() + START_SECONDS
            while not is_listening(port):
                if process.poll() is not None or time.monotonic() > deadline:
                    log.seek(0)
                    said = log.read(2000).decode(errors="replace")
                    raise Trouble(f"{server.command[0]} does not listen on port {port}: {said!r}")
                time.sleep(0.01)
            yield process.pid
        finally:
            process.kill()
            process.wait()


def is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0
