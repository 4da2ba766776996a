"""A new user's first hour: the README's command, a real Gitea, and its page in Chromium."""

import contextlib
import html
import http.server
import json
import os
import re
import shutil
import time
import unittest
import urllib.request
from typing import Any, ClassVar

from harness import CAMOD, FRONT, ROOT, TIMEOUT, Sealed, code_blocks, daemon, eventually, get, run, sign
from media import BLACK, BLUE, GREEN, VIDEO_SECONDS, WHITE, green_png, pixel_at, webm
from playwright.sync_api import Locator, sync_playwright

GITEA = "127.0.0.1:3000"
PUBLIC_ORIGIN, OTHER_SITE = "192.175.48.7", "192.175.48.8"
OTHER_KEY = "another-sites-0123456789"
SLOW_SECONDS = 5
BADGE = b'<svg xmlns="http://www.w3.org/2000/svg" width="90" height="20"><path d="M0 0h90v20H0" fill="#00f"/></svg>'
# One pixel, with the first of its two colours.
GIF = b"GIF89a\1\0\1\0\x80\0\0" + bytes(BLUE + BLACK) + b",\0\0\0\0\1\0\1\0\0\2\2D\1\0;"
PNG = green_png(64)

OF_OTHER_SITE = "http://other.example" + sign("https://images.example/shared.png", OTHER_KEY)
# The colour of each image's last pixel, by its URL.
IMAGES = {
    "https://images.example/badge.svg?style=flat&label=büro": BLUE,
    "https://images.example/screenshot.png": GREEN,
    "http://images.example/büro.gif": BLUE,
    "https://images.example/slow.png": GREEN,
    "http://images.example/hops/5": GREEN,
    OF_OTHER_SITE: GREEN,
    "https://images.example/büro.png?w=1&h=2": GREEN,
}
SEEK = """(video, time) => new Promise((done, fail) => {
    if (video.error) fail(video.error.message);
    video.onerror = () => fail(video.error.message);
    video.onseeked = () => requestAnimationFrame(() => requestAnimationFrame(() => done(video.currentTime)));
    video.currentTime = time;
})"""


class Stranger(http.server.BaseHTTPRequestHandler):
    """The server of a post's images, which notes who asks for what."""

    files: ClassVar[dict[str, tuple[str, bytes]]] = {}
    asked: ClassVar[list[tuple[str, dict[str, str]]]] = []

    def do_GET(self) -> None:
        self.asked.append((self.path, {name.lower(): value for name, value in self.headers.items()}))
        if hops := re.fullmatch(r"/hops/([1-9])", self.path):
            self.send_response(302)
            self.send_header("Location", f"https://pictures.example/hops/{int(hops[1]) - 1}")
            self.end_headers()
            return
        if self.path == "/slow.png":
            time.sleep(SLOW_SECONDS)
        content_type, whole = self.files.get(self.path.rpartition("/")[2], ("image/png", PNG))
        part = re.fullmatch(r"bytes=(\d+)-(\d*)", self.headers.get("Range", ""))
        first, last = (int(part[1]), int(part[2] or len(whole) - 1)) if part else (0, len(whole) - 1)
        self.send_response(206 if part else 200)
        self.send_header("Content-Type", content_type)
        self.send_header("Content-Length", str(last + 1 - first))
        self.send_header("Accept-Ranges", "bytes")
        if part:
            self.send_header("Content-Range", f"bytes {first}-{last}/{len(whole)}")
        self.end_headers()
        with contextlib.suppress(OSError):
            self.wfile.write(whole[first : last + 1])

    def log_message(self, format: str, *args: object) -> None:
        pass


@unittest.skipUnless(shutil.which("gitea"), "gitea is not installed")
class Gitea(Sealed):
    def make_the_web(self) -> None:
        """An origin with a public address and a certificate that this machine trusts, and another site."""
        screenshot, video = green_png(2000), webm(536)
        self.assertEqual([len(file) // 10**6 for file in (screenshot, video)], [12, 24])
        Stranger.files = {
            "badge.svg?style=flat&label=b%C3%BCro": ("image/svg+xml;charset=utf-8", BADGE),
            "screenshot.png": ("image/png", screenshot),
            "b%C3%BCro.gif": ("image/gif", GIF),
            "film.webm": ("video/webm", video),
        }
        self.add_public_addresses(f"{PUBLIC_ORIGIN}/24", f"{OTHER_SITE}/24")
        self.set_hosts(f"{PUBLIC_ORIGIN} images.example pictures.example\n{OTHER_SITE} other.example\n")
        for port in 80, 443:
            self.serve(http.server.ThreadingHTTPServer((PUBLIC_ORIGIN, port), Stranger))
        run("mount", "--bind", self.certificate, "/etc/ssl/certs/ca-certificates.crt")
        self.addCleanup(run, "umount", "/etc/ssl/certs/ca-certificates.crt")
        self.enterContext(daemon(CAMOD, f"--key={OTHER_KEY}", f"--listen={OTHER_SITE}:80", env={}))
        eventually("the other site's camod", lambda: get("other.example", "/status")[1] == b"ok")

    def follow_the_readme(self) -> str:
        """Starts camod, and gives the section for Gitea's app.ini."""
        blocks = code_blocks(ROOT / "README.md")
        command = blocks[0][1].splitlines()[0].replace("cargo run --release --", f"exec {CAMOD}")
        script = f"cd {self.scratch}; {command} --allow-content-video"
        self.enterContext(daemon("sh", "-c", script, env={"PATH": os.environ["PATH"]}))
        eventually("camod is well", lambda: get(f"{FRONT}:8080", "/status")[0] == 200)
        key = (self.scratch / "keys").read_text().strip()
        return dict(blocks)["ini"].replace("= KEY", f"= {key}")

    def post(self, camo: str, markdown: str) -> str:
        """Starts Gitea, opens an issue, and gives its page."""
        config = self.scratch / "app.ini"
        config.write_text(
            "I_AM_BEING_UNSAFE_RUNNING_AS_ROOT = true\n"
            "[server]\nHTTP_ADDR = 127.0.0.1\nDOMAIN = 127.0.0.1\nDISABLE_SSH = true\n"
            "[database]\nDB_TYPE = sqlite3\n"
            f"[security]\nINSTALL_LOCK = true\n{camo}"
        )
        gitea = ["env", f"HOME={self.scratch}", "gitea", f"--work-path={self.scratch}", f"--config={config}"]
        run(*gitea, "migrate")
        user = ["--username=writer", "--email=writer@example.com", "--random-password", "--access-token"]
        token = run(*gitea, "admin", "user", "create", *user, "--must-change-password=false").split()[-1]
        self.enterContext(daemon(*gitea, "web"))
        eventually("Gitea is well", lambda: get(GITEA, "/api/healthz")[0] == 200)

        def create(path: str, **fields: str) -> Any:
            headers = {"Content-Type": "application/json", "Authorization": f"token {token}"}
            request = urllib.request.Request(
                f"http://{GITEA}/api/v1{path}", json.dumps(fields).encode(), headers
            )
            with urllib.request.urlopen(request, timeout=TIMEOUT) as response:
                return json.load(response)

        create("/user/repos", name="notes")
        return str(create("/repos/writer/notes/issues", title="Pictures", body=markdown)["html_url"])

    def colour_of(self, element: Locator, across: float, down: float) -> list[int]:
        """Of the pixel at those shares of its width and height."""
        self.assertRegex(element.get_attribute("src") or "", f"^http://{FRONT}:8080/")
        element.scroll_into_view_if_needed()
        box = element.bounding_box()
        assert box
        x, y = box["x"] + across * box["width"], box["y"] + down * box["height"]
        return pixel_at(element.page, x, y)

    def test_with_a_key_and_the_flag_for_video_a_page_shows_all_that_people_post(self) -> None:
        self.make_the_web()
        images = "".join(f'<img src="{html.escape(url)}" width="200">\n\n' for url in list(IMAGES)[:3])
        images += "".join(f"![image]({url})\n\n" for url in list(IMAGES)[3:])
        video = '<video src="https://images.example/film.webm" width="432"></video>'
        address = self.post(self.follow_the_readme(), images + video)

        chromium = self.enterContext(sync_playwright()).chromium
        browser = chromium.launch(executable_path=shutil.which("chromium"), args=["--no-proxy-server"])
        self.addCleanup(browser.close)
        page = browser.new_page()
        page.goto(address, timeout=1000 * TIMEOUT)
        shown = page.locator(".markup img").all()
        for image, (url, colour) in zip(shown, IMAGES.items(), strict=True):
            with self.subTest(url):
                image.scroll_into_view_if_needed()
                image.evaluate("image => image.decode()")
                self.assertEqual(self.colour_of(image, 0.9, 0.9), colour)
        player = page.locator(".markup video")
        for second, colour in (VIDEO_SECONDS - 5, WHITE), (5, BLACK):
            self.assertEqual(player.evaluate(SEEK, second), second)
            self.assertEqual(self.colour_of(player, 0.5, 0.05), colour)

        self.assertEqual({headers["user-agent"] for _, headers in Stranger.asked}, {"camod"})
        names = {name for _, headers in Stranger.asked for name in headers}
        self.assertEqual(names, {"host", "accept", "user-agent", "via", "range"})
        paths = [path for path, _ in Stranger.asked]
        self.assertEqual(sum(path.startswith("/hops/") for path in paths), 6)
        self.assertIn("/b%C3%BCro.png?w=1&h=2", paths)
