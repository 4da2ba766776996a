"""Measures the memory that paused clients hold, with its sockets, and fails if it is over the budget.

Usage: python3 benches/paused CAMOD
"""

import hmac
import re
import ssl
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import ExitStack, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

from clients import Client, connect_tls, http1, http2, http3

KEY = "paused"
BUDGET_MIB = 64
# Each client, and the connections that it opens. With no budget, they would take far more.
CLIENTS: list[tuple[Client, int]] = [(http1, 300), (http2, 30), (http3, 12)]
# Each workload's size of image, the bytes that a client takes of it, and its flags.
WORKLOADS = {
    "cached": (900_000, 1000, []),
    "small": (70_000, 30_000, ["--cache-size=0"]),
    "large": (2_000_000, 300_000, ["--cache-size=0"]),
}
# A fast start makes the kernel grow its buffers. Only HTTP/1.1 has a client that is fast enough.
FAST_START = {"fast": (12_000_000, 4_000_000, ["--cache-size=0"])}


class Origin(BaseHTTPRequestHandler):
    """Serves an image whose size is its path."""

    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_GET(self) -> None:
        size = int(self.path[1:])
        headers = f"Content-Type: image/png\r\nCache-Control: max-age=600\r\nContent-Length: {size}"
        self.wfile.write(f"HTTP/1.1 200 OK\r\n{headers}\r\n\r\n".encode() + bytes(size))

    def handle(self) -> None:
        with suppress(ConnectionError):
            super().handle()


def resident_mib(pid: int) -> float:
    return int(re.findall(r"VmRSS:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())[0]) / 1024


def sockets_mib(pid: int) -> float:
    """What the kernel has queued on the process's TCP sockets, in and out."""
    listing = subprocess.run(["ss", "-tnmpO"], check=True, capture_output=True, text=True).stdout
    queues = re.findall(rf"pid={pid},.*skmem:\(r(\d+),.*,w(\d+),", listing)
    return sum(int(received) + int(unsent) for received, unsent in queues) / 2**20


def peak_mib(command: list[str], url: str, client: Client, connections: int, window: int) -> float:
    path = f"/{hmac.new(KEY.encode(), url.encode(), 'sha1').hexdigest()}/{url.encode().hex()}"
    with ExitStack() as stack:
        camod = stack.enter_context(subprocess.Popen(command, env={}, stderr=subprocess.PIPE, text=True))
        stack.callback(camod.kill)
        listening = next(line for line in camod.stderr or [] if "QUIC server on" in line)
        port = int(re.findall(r":(\d+)\"", listening)[-1])
        peak = 0.0
        for number in range(connections):
            # With no room to keep what a client sends ahead, camod hangs up.
            with suppress(ConnectionError, ssl.SSLEOFError):
                stack.enter_context(client(port, path, window))
            if number % (1 + connections // 20) == 0:
                peak = max(peak, resident_mib(camod.pid) + sockets_mib(camod.pid))
        time.sleep(0.5)
        with connect_tls(port, "http/1.1") as probe:
            probe.sendall(b"GET /healthcheck HTTP/1.1\r\nHost: camod\r\n\r\n")
            if b" 200 " not in probe.recv(100):
                sys.exit("error: the health check failed")
        return max(peak, resident_mib(camod.pid) + sockets_mib(camod.pid))


def main(binary: str) -> int:
    origin = ThreadingHTTPServer(("127.0.0.1", 0), Origin)
    threading.Thread(target=origin.serve_forever, daemon=True).start()
    failures = 0
    with tempfile.TemporaryDirectory() as folder:
        pem = f"{folder}/both.pem"
        openssl = ["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", "/CN=camod"]
        subprocess.run([*openssl, "-keyout", pem, "-out", pem], check=True, capture_output=True)
        listener = ["--listen=", "--ssl-listen=127.0.0.1:0", "--quic", "--ssl-cert", pem, "--ssl-key", pem]
        # A request that finds no room is soon refused, so that its client goes on to the next.
        limits = [f"--memory={BUDGET_MIB}MiB", "--timeout=50ms"]
        for client, connections in CLIENTS:
            workloads = WORKLOADS | (FAST_START if client is http1 else {})
            for workload, (size, window, flags) in workloads.items():
                command = [binary, "--key", KEY, "--allow-network=127.0.0.1", *listener, *limits, *flags]
                url = f"http://127.0.0.1:{origin.server_port}/{size}"
                peak = peak_mib(command, url, client, connections, window)
                failures += peak > BUDGET_MIB
                print(f"{client.__name__} {workload:6} {connections:3} connections", end="")
                print(f" {peak:5.1f} MiB, of {BUDGET_MIB}", flush=True)
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1]))
