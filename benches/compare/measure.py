"""One round of one proxy under wrk, and what the kernel says that it cost."""

import itertools
import os
import re
import subprocess
from collections.abc import Iterator
from dataclasses import dataclass
from http.client import HTTPConnection, HTTPException
from pathlib import Path

from results import Sample
from servers import PROXY_PORT, Server, Trouble, running
from workloads import Workload

TICKS_PER_SECOND = os.sysconf("SC_CLK_TCK")
MILLISECONDS = {"us": 0.001, "ms": 1.0, "s": 1000.0, "m": 60_000.0}
# These bound the paths that wrk is given. A proxy that used them up would stop the run.
MAX_REQUESTS_PER_SECOND = 100_000
MAX_KIBIBYTES_PER_SECOND = 5_000_000
# The script by which wrk asks for each path in a file in turn.
IN_TURN = """
function init(arguments) next_path = io.lines(arguments[1]) end
function request() return wrk.format(nil, next_path() or error("out of paths")) end
"""


@dataclass(frozen=True)
class Rig:
    folder: Path
    proxy_cores: str
    load_cores: str
    seconds: int

    def sample(self, proxy: Server, workload: Workload) -> Sample:
        with running(proxy, self.proxy_cores) as pid:
            self.check_the_image(proxy, workload)
            urls = workload.urls()
            # The first second fills the pools.
            self.wrk(workload, self.write_paths(proxy, workload, urls, 1), 1)
            paths = self.write_paths(proxy, workload, urls, self.seconds)
            cpu, stolen = cpu_seconds(pid), stolen_seconds()
            report = self.wrk(workload, paths, self.seconds)
            cpu, stolen = cpu_seconds(pid) - cpu, stolen_seconds() - stolen
            peak = peak_mebibytes(pid)
        served = int(re.findall(r"(\d+) requests in", report)[0])
        failures = re.findall(r"(?:responses:|connect|read|write|timeout) (\d+)", report)
        p99, unit = re.findall(r"99%\s+([\d.]+)(\w+)", report)[0]
        return Sample(
            cpu_microseconds=cpu * 1e6 / max(served, 1),
            per_second=served / self.seconds,
            p99_milliseconds=float(p99) * MILLISECONDS[unit],
            peak_mebibytes=peak,
            failed=sum(map(int, failures)),
            stolen_share=stolen / self.seconds / (os.cpu_count() or 1),
        )

    def check_the_image(self, proxy: Server, workload: Workload) -> None:
        """wrk looks at no body, and a proxy that sent a wrong one could look cheap."""
        client = HTTPConnection("127.0.0.1", PROXY_PORT, timeout=10)
        try:
            client.request("GET", proxy.path(*next(workload.urls())))
            response = client.getresponse()
            if response.read() != (self.folder / workload.file).read_bytes():
                raise Trouble(f"{proxy.command[0]} responds with {response.status}, and not with the image")
        except (HTTPException, OSError) as error:
            raise Trouble(f"{proxy.command[0]} does not respond: {error!r}") from error
        finally:
            client.close()

    def write_paths(
        self, proxy: Server, workload: Workload, urls: Iterator[tuple[str, int]], seconds: int
    ) -> Path:
        count = seconds * min(MAX_REQUESTS_PER_SECOND, MAX_KIBIBYTES_PER_SECOND // workload.kibibytes)
        paths = self.folder / "paths"
        with paths.open("w") as file:
            file.writelines(proxy.path(*url) + "\n" for url in itertools.islice(urls, count))
        return paths

    def wrk(self, workload: Workload, paths: Path, seconds: int) -> str:
        script = self.folder / "in-turn.lua"
        script.write_text(IN_TURN)
        load = ["wrk", "-t1", f"-c{workload.clients}", f"-d{seconds}s", "--timeout", "5s", "--latency"]
        command = ["taskset", "-c", self.load_cores, *load]
        command += ["--script", str(script), f"http://127.0.0.1:{PROXY_PORT}", str(paths)]
        done = subprocess.run(command, check=False, capture_output=True, text=True)
        if done.returncode != 0:
            raise Trouble(f"wrk failed: {done.stderr!r}")
        return done.stdout


def cpu_seconds(pid: int) -> float:
    after_the_name = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    user, system = after_the_name[11:13]
    return (int(user) + int(system)) / TICKS_PER_SECOND


def stolen_seconds() -> float:
    return int(Path("/proc/stat").read_text().split()[8]) / TICKS_PER_SECOND


def peak_mebibytes(pid: int) -> float:
    return int(re.findall(r"VmHWM:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())[0]) / 1024
