"""camod's release binary, a site, and a tab of headless Chromium, for the tests to build on."""

import hmac
import os
import shutil
import subprocess
import unittest
from pathlib import Path

from media import pixel_at
from origin import SIDE, Site
from playwright.sync_api import Browser, sync_playwright

CAMOD = Path(os.environ.get("BROWSER_TEST_BINARY", Path(__file__).parents[2] / "target/release/camod"))
KEY = "browser"
# Chromium's own would say that it is headless, and so a robot.
AGENT = "Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/150.0 Safari/537.36"
ONLY_LOOPBACK = [
    "--no-proxy-server",
    "--host-resolver-rules=MAP *.test 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]

SHOW_IMAGE = """src => new Promise(done => {
    const image = document.body.appendChild(new Image());
    image.onload = image.onerror = done;
    image.src = src;
})"""
SEEK_VIDEO = """([src, time]) => new Promise((done, fail) => {
    const video = document.body.appendChild(document.createElement("video"));
    video.onerror = () => fail(video.error.message);
    video.onloadedmetadata = () => video.currentTime = time;
    video.onseeked = () => requestAnimationFrame(() => requestAnimationFrame(done));
    video.src = src;
})"""


class InChromium(unittest.TestCase):
    flags: tuple[str, ...] = ()
    site: Site
    browser: Browser
    address: str

    @classmethod
    def setUpClass(cls) -> None:
        cls.site = cls.enterClassContext(Site())
        flags = ["--key", KEY, "--listen=127.0.0.1:0", "--allow-network=127.0.0.1", "--allow-content-video"]
        camod = subprocess.Popen([CAMOD, *flags, *cls.flags], env={}, stderr=subprocess.PIPE, text=True)
        cls.enterClassContext(camod)
        cls.addClassCleanup(camod.kill)
        listening = next(line for line in camod.stderr or [] if "tcp:" in line)
        cls.address = listening.split("tcp:")[1].split('"')[0]

        chromium = shutil.which("chromium")
        assert chromium, "chromium is not installed"
        playwright = cls.enterClassContext(sync_playwright())
        cls.browser = playwright.chromium.launch(executable_path=chromium, args=ONLY_LOOPBACK)
        cls.addClassCleanup(cls.browser.close)

    def setUp(self) -> None:
        self.context = self.enterContext(self.browser.new_context(user_agent=AGENT))
        self.open_a_tab()

    def open_a_tab(self) -> None:
        self.page = self.context.new_page()
        self.page.goto(self.site.url("/"))

    def proxied(self, path: str) -> str:
        url = self.site.url(path).encode()
        return f"http://{self.address}/{hmac.new(KEY.encode(), url, 'sha1').hexdigest()}/{url.hex()}"

    def last_pixel_of(self, path: str) -> object:
        self.open_a_tab()
        self.page.evaluate(SHOW_IMAGE, self.proxied(path))
        return pixel_at(self.page, SIDE - 1, SIDE - 1)
