"""The how-tos, with their commands run as they are written."""

import contextlib
import os
import re
import select
import shutil
import signal
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path

from harness import CAMOD, KEY, ORIGIN_ADDRESS, ROOT, TIMEOUT, Sealed, code_blocks, eventually, get, run, sign

HOW_TO = ROOT / "docs/how-to"
# What the shell prints after each command, before its status.
END = "\x1e"


def as_pattern(shown: str) -> str:
    """In the output that a page shows, ... stands for any lines, or within a line for any text."""
    lines = (re.escape(line).replace(r"\.\.\.", ".*") for line in shown.splitlines())
    return "".join(r"(.*\n)*" if line == ".*" else line + "\n" for line in lines)


class Terminal:
    """One bash, which keeps its variables and its jobs from command to command."""

    def __init__(self, folder: Path, variables: dict[str, str]) -> None:
        self.script, self.errors = folder / ".script", folder / ".errors"
        with self.errors.open("w") as errors:
            self.bash = subprocess.Popen(
                ["bash"],
                cwd=folder,
                env=variables,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=errors,
                bufsize=0,
                start_new_session=True,
            )

    def enter(self, commands: str) -> str:
        """What the commands print. The last must succeed."""
        assert self.bash.stdin and self.bash.stdout
        self.script.write_text(commands)
        self.bash.stdin.write(f". {self.script} </dev/null; echo {END}$?\n".encode())
        output = b""
        while not (END.encode() in output and output.endswith(b"\n")):
            is_ready = select.select([self.bash.stdout], [], [], TIMEOUT)[0]
            assert is_ready and self.bash.poll() is None, f"{commands}{self.errors.read_text()}"
            output += self.bash.stdout.read(1 << 16)
        printed, status = output.decode(errors="replace").replace("\r", "").split(END)
        assert status == "0\n", f"{commands}: {printed}{self.errors.read_text()}"
        return printed

    def close(self) -> None:
        os.killpg(self.bash.pid, signal.SIGKILL)
        self.bash.communicate()


class HowTo(Sealed):
    def steps(self, name: str) -> Iterator[None]:
        """Follows a page, and pauses after each block."""
        (self.scratch / "keys").write_text(KEY)
        variables = {
            "PATH": f"{CAMOD.parent}:{os.environ['PATH']}",
            "CAMOD_ALLOW_NETWORK": ORIGIN_ADDRESS,
            "SSL_CERT_FILE": str(self.certificate),
        }
        terminal = self.enterContext(contextlib.closing(Terminal(self.scratch, variables)))
        blocks = code_blocks(HOW_TO / name)
        self.assertEqual({language for language, _ in blocks}, {"sh", "console"})
        for language, text in blocks:
            if language == "sh":
                terminal.enter(text)
                eventually("each camod listens", self.each_camod_listens)
            else:
                for command, shown in re.findall(r"^\$ (.*)\n((?:[^$].*\n|\n)*)", text, re.MULTILINE):
                    self.assert_prints(terminal, command, shown)
            yield

    def follow(self, name: str) -> None:
        list(self.steps(name))

    def each_camod_listens(self) -> bool:
        """One that has just been forked is still a second bash."""
        states = "".join(path.read_text() for path in Path("/proc").glob("[0-9]*/stat"))
        names = re.findall(r"\((\w+)\) [^Z]", states)
        listeners = set(re.findall(r'"camod",pid=\d+', run("ss", "--listening", "--tcp", "--processes")))
        return names.count("bash") == 1 and len(listeners) == names.count("camod") > 0

    def assert_prints(self, terminal: Terminal, command: str, shown: str) -> None:
        """A reload and a log line take a moment, so the command may be repeated."""
        # These say no by their status.
        script = command + " || test $? = 1" if re.match("camod (check|fetch)", command) else command
        deadline = time.monotonic() + TIMEOUT / 6
        while not re.fullmatch(as_pattern(shown), printed := terminal.enter(script)):
            self.assertLess(time.monotonic(), deadline, f"$ {command}\n{printed}")
            time.sleep(0.1)

    def test_each_page_with_commands_has_a_test(self) -> None:
        for page in HOW_TO.iterdir():
            if "sh" in dict(code_blocks(page)):
                self.assertIn(f'"{page.name}"', Path(__file__).read_text())

    def test_move_from_go_camo(self) -> None:
        shutil.copy(ROOT / "rulesets/example.txt", self.scratch / "go-camo.rules")
        self.follow("move-from-go-camo.md")

    def test_mend_a_site(self) -> None:
        self.follow("mend-a-site.md")

    def test_take_an_image_down(self) -> None:
        def entries() -> list[bool]:
            return [b"\ncamo_cache_entries 1\n" in get(f"127.0.0.1:918{n}", "/metrics")[1] for n in (0, 1)]

        steps = self.steps("take-an-image-down.md")
        next(steps)
        for port in 8080, 8081:
            self.assert_serves(f"127.0.0.1:{port}", sign("https://images.example/cat.png"))
        eventually("both have stored it", lambda: all(entries()))
        list(steps)
        self.assertFalse(any(entries()))

    def test_stop_tracking_pixels(self) -> None:
        self.follow("stop-tracking-pixels.md")

    def test_try_a_list(self) -> None:
        self.follow("try-a-list.md")

    def test_cut_bandwidth(self) -> None:
        self.follow("cut-bandwidth.md")

    def test_rotate_a_key(self) -> None:
        self.follow("rotate-a-key.md")

    def test_upgrade(self) -> None:
        with self.nginx("nginx/camod.conf", replicas=2):
            generations = {(self.scratch / "8081.pid").read_text() for _ in self.steps("upgrade.md")}
        self.assertEqual(len(generations), 2)
