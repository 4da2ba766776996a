"""The tarball, and the .deb in a bare Debian root."""

import http.client
import json
import shutil
import subprocess
from pathlib import Path
from typing import Any
from unittest import mock

from harness import (
    KEY,
    ORIGIN_ADDRESS,
    ROOT,
    TIMEOUT,
    Origin,
    Sealed,
    camod,
    daemon,
    eventually,
    get,
    run,
    sign,
)

DIST = ROOT / "target/dist"
ADDRESS = "127.0.0.1:8080"


class Tarball(Sealed):
    def test_it_unpacks_into_a_prefix_and_runs_with_no_library(self) -> None:
        checked = run("env", "--chdir", DIST, "sha256sum", "--check", "SHA256SUMS")
        self.assertRegex(checked, r"\.tar\.gz: OK\n.*\.deb: OK\n$")
        prefix = self.scratch / "prefix"
        prefix.mkdir()
        run("tar", "-xf", *DIST.glob("*.tar.gz"), "-C", prefix, "--strip-components=1")
        for program in "camod", "url-tool":
            self.assertIn(program, run("chroot", prefix, f"/bin/{program}", "--version"))
            self.assertIn("DESCRIPTION", run("mandoc", "-Thtml", prefix / f"share/man/man1/{program}.1.gz"))
            self.assertTrue((prefix / "share/bash-completion/completions" / program).is_file())
        licences = run("zcat", prefix / "share/doc/camod/third-party-licences.gz")
        self.assertRegex(licences, r"==== hyper v\S+: MIT\n\nCopyright")

    def test_a_static_binary_finds_names_without_the_nss_modules_that_can_crash_it(self) -> None:
        switch = self.scratch / "nsswitch.conf"
        switch.write_text("hosts: absent\n")
        run("mount", "--bind", switch, "/etc/nsswitch.conf")
        self.addCleanup(run, "umount", "/etc/nsswitch.conf")
        address = f"{ORIGIN_ADDRESS}:8080"
        flags = ["--listen=Proxy.example:8080", "--filter-ruleset=http://lists.example/list"]
        with camod(address, *flags, variables={"CAMOD_KEY": KEY}):
            self.assert_serves(address, sign("http://origin.example/a.png"))
            self.assertEqual(get(address, sign("http://listed.example/a.png"))[0], 404)


class Deb(Sealed):
    def setUp(self) -> None:
        super().setUp()
        self.root = self.scratch / "debian"
        self.root.mkdir()
        run("tar", "-xf", ROOT / "target/debian-root.tar", "-C", self.root)
        shutil.copy(self.resolv_conf, self.root / "etc/resolv.conf")
        shutil.copy(next(DIST.glob("*.deb")), self.root / "camod.deb")
        self.enter = ["chroot", str(self.root)]

        # The same package with a higher version, and with another rules.txt.
        newer = self.scratch / "newer"
        run("dpkg-deb", "--raw-extract", self.root / "camod.deb", newer)
        run("sed", "-i", "/^Version:/s/$/+1/", newer / "DEBIAN/control")
        (newer / "etc/camod/rules.txt").write_text("deny|s|another.example||\n")
        run("dpkg-deb", "-Znone", "--build", newer, self.root / "newer.deb")

    def shell(self, script: str) -> str:
        return run(*self.enter, "sh", "-ec", script).strip()

    def boot(self) -> None:
        """Starts the root's systemd, in the test's network."""
        flags = [
            "--quiet",
            "--boot",
            "--register=no",
            "--keep-unit",
            "--resolv-conf=off",
            "--console=passive",
        ]
        # It would leave files in this machine's /run.
        run("mount", "--types=tmpfs", "tmpfs", "/run")
        self.addCleanup(run, "umount", "--lazy", "/run")
        nspawn = self.enterContext(daemon("systemd-nspawn", *flags, "--directory", self.root))
        children = Path(f"/proc/{nspawn.pid}/task/{nspawn.pid}/children")

        def has_booted() -> bool:
            self.enter = ["nsenter", "--all", "--target", children.read_text().strip()]
            state = subprocess.run(
                [*self.enter, "systemctl", "is-system-running"], capture_output=True, check=False
            )
            return state.stdout.strip() in (b"running", b"degraded")

        eventually("systemd has booted", has_booted)

    def signed(self, url: str) -> str:
        return sign(url, (self.root / "etc/camod/keys").read_text().strip())

    def test_with_no_init_running_it_installs_enabled_and_with_a_key_of_its_own(self) -> None:
        keys = set()
        for _ in range(2):
            self.shell("dpkg --install /camod.deb")
            self.assertEqual(self.shell("systemctl is-enabled camod.socket camod"), "enabled\nenabled")
            self.assertEqual(self.shell("stat -c '%a %U:%G' /etc/camod/keys"), "640 root:camod")
            self.assertEqual(self.shell("dpkg --verify camod"), "")
            keys.add(self.shell("grep -Ex '[0-9a-f]{64}' /etc/camod/keys"))
            self.shell("dpkg --purge camod")
            self.assertEqual(self.shell("find /etc /usr /var -name '*camod*' -o -name '*url-tool*'"), "")
        self.assertEqual(len(keys), 2)

    def test_it_installs_with_its_units_masked_and_starts_only_on_its_socket(self) -> None:
        self.boot()
        self.shell("systemctl mask camod.socket camod; dpkg --install /camod.deb")
        self.assertRaises(ConnectionRefusedError, get, ADDRESS, "/healthcheck")
        unit = "/lib/systemd/system/camod.socket"
        self.shell("systemctl unmask camod.socket camod; systemctl start camod")
        self.shell(f"sed s/=8080/=127.0.0.1:9000/ {unit} >/etc/systemd/system/camod.socket")
        self.shell("systemctl daemon-reload; systemctl restart camod.socket camod")
        self.shell("systemctl stop camod.socket; systemctl restart camod")
        self.assertEqual(get("127.0.0.1:9000", "/healthcheck")[0], 200)
        self.assertRaises(ConnectionRefusedError, get, ADDRESS, "/healthcheck")

    def test_it_keeps_trying_to_start_asks_once_a_minute_and_then_outlasts_its_lists_host(self) -> None:
        def state(name: str) -> str:
            return self.shell(f"systemctl show -P {name} camod")

        self.boot()
        self.shell("dpkg --install /camod.deb")
        settings = f"CAMOD_ALLOW_NETWORK={ORIGIN_ADDRESS}\nCAMOD_FILTER_RULESET=http://lists.example/list"
        self.shell(f"echo '{settings}' >>/etc/camod/environment")
        Origin.paths.clear()
        with mock.patch.object(Origin, "down", {"/list"}):
            self.shell("systemctl restart camod || true")
            eventually("many starts", lambda: int(state("NRestarts")) > 6)
        self.assertEqual(Origin.paths, ["/list"])
        # The minute is over.
        self.shell("touch /var/lib/camod/lists/*.pause")
        eventually("a start", lambda: state("ActiveState") == "active")

        with mock.patch.object(Origin, "down", {"/list"}):
            for _ in range(2):
                restarts = int(state("NRestarts"))
                self.shell(f"kill -KILL {state('MainPID')}")
                self.assert_serves(ADDRESS, self.signed("http://origin.example/a.png"))
                self.assertEqual(get(ADDRESS, self.signed("http://listed.example/a.png"))[0], 404)
                self.assertEqual((int(state("NRestarts")), state("RestartUSec")), (restarts + 1, "1s"))
                eventually("a pause", lambda: self.shell("find /var/lib/camod -name '*.pause'"))
        self.assertEqual(Origin.paths.count("/list"), 3)

    def test_the_journal_keeps_every_line_and_the_report_tells_when_it_has_not(self) -> None:
        # The limit is scaled down, so that a few requests pass it.
        with (self.root / "etc/systemd/journald.conf").open("a") as settings:
            settings.write("RateLimitIntervalSec=2s\nRateLimitBurst=20\n")
        self.boot()
        self.shell("dpkg --install /camod.deb")
        self.shell("echo CAMOD_ACCESS_LOG=true >>/etc/camod/environment; systemctl restart camod")

        def report(layout: str = "short-iso") -> Any:
            return json.loads(self.shell(f"journalctl -u camod -o {layout} | camod report --json"))

        def flood() -> None:
            run("curl", "--silent", f"{ADDRESS}/status?[1-500]")

        flood()
        eventually("every line", lambda: report()["requests"] == 500)
        self.assertTrue(report()["exact"])

        self.shell("sed -i /^LogRateLimit/d /lib/systemd/system/camod.service")
        self.shell("systemctl daemon-reload; systemctl restart camod")
        flood()
        # journald gives its notice with the next line that it takes.
        eventually("the notice", lambda: get(ADDRESS, "/status") and report()["lost_lines"] > 0)
        self.assertEqual([report(layout)["exact"] for layout in ("short", "json", "cat")], [False] * 3)

    def test_it_can_be_scraped_and_purged_and_keeps_its_rules_beside_those_of_a_flag(self) -> None:
        self.boot()
        self.shell("dpkg --install /camod.deb")
        private = "127.0.0.1:9180"
        self.assertEqual([get(address, "/metrics")[0] for address in (private, ADDRESS)], [200, 404])
        run("curl", "--fail", "--request", "PURGE", private + self.signed("http://origin.example/a.png"))
        self.assertRaises(ConnectionRefusedError, get, "127.0.0.3:9180", "/metrics")

        self.shell("echo own.example >/etc/camod/own.txt")
        self.shell("sed -i '/^CAMOD_FILTER_RULESET/s|$|,/etc/camod/own.txt|' /etc/camod/environment")
        self.shell("systemctl restart camod")
        self.assertIn(b"\ncamo_rules 2\n", get(private, "/metrics")[1])
        unit = "/lib/systemd/system/camod.service"
        self.shell("echo more.example >/etc/camod/more.txt")
        self.shell(f"sed -i '/^ExecStart/s|$| --filter-ruleset /etc/camod/more.txt|' {unit}")
        self.shell("systemctl daemon-reload; systemctl restart camod")
        self.assertIn(b"\ncamo_rules 3\n", get(private, "/metrics")[1])

    def test_the_manuals_command_validates_the_units_settings(self) -> None:
        self.boot()
        self.shell("dpkg --install /camod.deb")
        cells = (ROOT / "docs/deployment.md").read_text().split("`")
        command = next(cell for cell in cells if "systemd-run" in cell).removeprefix("sudo ")
        self.assertIn("would start", self.shell(f"{command} 2>&1"))
        self.shell("echo 'deny a.example' >>/etc/camod/rules.txt")
        self.assertIn("rules.txt:3", self.shell(f"! {command} 2>&1"))

    def test_a_report_on_the_journal_tells_when_a_key_was_last_used(self) -> None:
        self.boot()
        self.shell("dpkg --install /camod.deb")
        self.shell("echo CAMOD_ACCESS_LOG=true >>/etc/camod/environment; systemctl restart camod")
        get(ADDRESS, self.signed("ftp://origin.example/a.png"))
        eventually("the logged request", lambda: "bad_scheme" in self.shell("journalctl -u camod"))
        for layout in ("short-iso", "json"):
            report = self.shell(f"journalctl -u camod -o {layout} | camod report --json")
            self.assertRegex(report, r'"last_used": ?"\d{4}-\d\d-\d\dT')

    def test_it_serves_through_an_upgrade_that_keeps_the_key_and_the_rules(self) -> None:
        self.boot()
        self.shell("dpkg --install /camod.deb")
        self.assertEqual(get(ADDRESS, "/healthcheck")[0], 200)
        self.assertEqual(self.shell("stat -c %U /proc/$(systemctl show -P MainPID camod)"), "camod")
        image, denied = (self.signed(f"http://{host}.example/a.png") for host in ["origin", "denied"])
        self.assertEqual(get(ADDRESS, image)[0], 404, "the guard is on")
        settings = f"CAMOD_ALLOW_NETWORK={ORIGIN_ADDRESS}\nCAMOD_ROBOT_DB=/var/lib/camod/robots.db"
        self.shell(f"echo '{settings}' >>/etc/camod/environment; systemctl restart camod")
        self.assert_serves(ADDRESS, denied)
        self.shell("echo 'deny||denied.example||' >>/etc/camod/rules.txt; systemctl reload camod")
        eventually("the rule holds", lambda: get(ADDRESS, denied)[0] == 404)

        files = "cat /etc/camod/keys /etc/camod/rules.txt /etc/camod/environment"
        before, process = self.shell(files), self.shell("systemctl show -P MainPID camod")
        download = http.client.HTTPConnection(ADDRESS, timeout=TIMEOUT)
        self.addCleanup(download.close)
        download.request("GET", self.signed("http://origin.example/slow"))
        slow = download.getresponse()
        with subprocess.Popen([*self.enter, "dpkg", "--force-confold", "--install", "/newer.deb"]) as upgrade:
            while upgrade.poll() is None:
                self.assert_serves(ADDRESS, image)
        self.assertEqual(upgrade.returncode, 0)
        self.assertRaises((http.client.IncompleteRead, ConnectionError), slow.read)
        self.assertNotIn(self.shell("systemctl show -P MainPID camod"), [process, "0"])
        self.assertEqual((self.shell(files), get(ADDRESS, denied)[0]), (before, 404))

        self.shell("dpkg --remove camod; test ! -e /usr/bin/camod; test -s /var/lib/camod/robots.db")
        self.assertRaises(ConnectionRefusedError, get, ADDRESS, image)
        self.assertEqual(self.shell(files), before)
        self.shell("dpkg --install /newer.deb")
        self.assert_serves(ADDRESS, image)
        self.shell("dpkg --purge camod; test ! -e /etc/camod; test ! -e /var/lib/camod")
