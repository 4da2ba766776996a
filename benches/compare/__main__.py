"""Measures camo proxies beside nginx as a plain reverse proxy.

    python3 benches/compare camod=target/release/camod go-camo=/path/to/your/go-camo

It runs in network namespaces of its own, with no route out. It needs two cores, nginx, wrk, openssl,
iproute2, and either root or unprivileged user namespaces.
"""

import argparse
import shlex
import shutil
import sys
import tempfile
from pathlib import Path

import chart
import measure
import names
import network
import results
import servers
from workloads import EXTRA_WORKLOADS, WORKLOADS

PROGRAMS = ["ip", "nginx", "openssl", "taskset", "unshare", "wrk"]
ALL_WORKLOADS = WORKLOADS | EXTRA_WORKLOADS


def entrant(text: str) -> tuple[str, list[str]]:
    name, _, command = text.partition("=")
    words = shlex.split(command)
    if not name or not words or name == results.BASELINE:
        raise argparse.ArgumentTypeError(f"expected NAME=COMMAND, with a name other than nginx: {text!r}")
    if shutil.which(words[0]) is None:
        raise argparse.ArgumentTypeError(f"no such program: {words[0]!r}")
    return name, words


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("expected 1 or more")
    return int(text)


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        "benches/compare", description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("proxies", nargs="+", type=entrant, metavar="NAME='COMMAND [FLAG...]'")
    parser.add_argument("--only", action="append", choices=ALL_WORKLOADS, help="one workload; repeatable")
    parser.add_argument("--rounds", type=positive, default=5, help="default: 5")
    parser.add_argument("--seconds", type=positive, default=3, help="of each round; default: 3")
    parser.add_argument("--proxy-cores", default="0", metavar="LIST", help="as taskset takes it; default: 0")
    parser.add_argument(
        "--load-cores", default="1", metavar="LIST", help="for wrk and the origin; default: 1"
    )
    parser.add_argument("--chart", type=Path, metavar="FILE", help="also draw the results, as SVG")
    return parser.parse_args()


def compare(options: argparse.Namespace, folder: Path) -> results.Table:
    rig = measure.Rig(folder, options.proxy_cores, options.load_cores, options.seconds)
    table: results.Table = {}
    with servers.running(servers.origin(folder), rig.load_cores, port=80):
        for name in options.only or WORKLOADS:
            workload = ALL_WORKLOADS[name]
            proxies = {results.BASELINE: servers.baseline(folder, workload)}
            proxies |= {label: servers.camo(folder, words, workload) for label, words in options.proxies}
            # They take turns, so that a busy spell on the machine falls on them all.
            rounds = [
                {label: rig.sample(proxy, workload) for label, proxy in proxies.items()}
                for _ in range(options.rounds)
            ]
            table[name] = results.summarise(rounds)
            print(results.rows(name, table[name]), flush=True)
    return table


def main() -> int:
    network.find_system_programs()
    options = arguments()
    if missing := [program for program in PROGRAMS if shutil.which(program) is None]:
        sys.exit(f"error: not installed: {', '.join(missing)}")
    network.seal()
    print(results.HEAD)
    with tempfile.TemporaryDirectory() as folder:
        network.use_own_name_server(Path(folder))
        names.serve_in_background(options.load_cores)
        table = compare(options, Path(folder))
    if options.chart:
        options.chart.write_text(chart.draw(table))
    return int(any(figures.failed for row in table.values() for figures in row.values()))


if __name__ == "__main__":
    try:
        sys.exit(main())
    except servers.Trouble as trouble:
        sys.exit(f"error: {trouble}")
