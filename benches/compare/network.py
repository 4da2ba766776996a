"""A network with one host and no way out. All that is started in it ends with this process."""

import os
import resource
import socket
import subprocess
import sys
from pathlib import Path

# go-camo cannot be told to dial loopback, but it takes a documentation address for public.
ORIGIN_ADDRESS = "203.0.113.10"
NAME_SERVER = "127.0.0.1"

INSIDE = "COMPARE_SEALED"


def find_system_programs() -> None:
    os.environ["PATH"] += ":/usr/sbin:/sbin"


def seal() -> None:
    """Starts this program anew in namespaces of its own, and returns only there."""
    if INSIDE not in os.environ:
        unshare = ["unshare", "--net", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc"]
        if os.geteuid() != 0:
            unshare.append("--map-root-user")
        os.execvpe("unshare", [*unshare, sys.executable, *sys.argv], os.environ | {INSIDE: "1"})
    if os.getpid() != 1 or any(name != "lo" and has_address(name) for _, name in socket.if_nameindex()):
        sys.exit(f"error: the network is not sealed; unset {INSIDE}")
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    subprocess.run(["ip", "address", "add", ORIGIN_ADDRESS, "dev", "lo"], check=True)
    # A proxy that closes many connections would leave the next one short of ports.
    Path("/proc/sys/net/ipv4/tcp_max_tw_buckets").write_text("0")
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))


def has_address(interface: str) -> bool:
    """A new namespace may come with tunnel devices, which are down and lead nowhere."""
    return bool(subprocess.check_output(["ip", "-oneline", "address", "show", "dev", interface]))


def use_own_name_server(folder: Path) -> None:
    configuration = folder / "resolv.conf"
    configuration.write_text(f"nameserver {NAME_SERVER}\n")
    subprocess.run(["mount", "--bind", configuration, "/etc/resolv.conf"], check=True)
