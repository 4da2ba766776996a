"""An SVG is an image in a page, and never a page that could reach its maker."""

import hashlib
import select
import shutil
import socket
import tempfile
import urllib.request

from harness import ONLY_LOOPBACK, SHOW_IMAGE, InChromium
from media import BLUE
from origin import SIDE
from playwright.sync_api import Error

SVG = f"""<svg xmlns="http://www.w3.org/2000/svg" width="{SIDE}" height="{SIDE}">
<rect width="{SIDE}" height="{SIDE}" fill="#00f"/>
<foreignObject width="20" height="20"><div xmlns="http://www.w3.org/1999/xhtml">{{}}</div></foreignObject>
</svg>"""
# Each reaches {}. The form takes a click in the corner.
WAYS_OUT = {
    "script": '<script>location = "{}"</script>',
    "refresh": '<meta http-equiv="refresh" content="0; url={}"/>',
    "form": '<form action="{}"><button style="width: 20px; height: 20px"/></form>',
    "preconnect": '<link rel="preconnect" href="{}"/>',
    "iframe": '<iframe src="{}"/>',
}
# Only a failing test waits this long, in milliseconds.
PATIENCE = 20_000


class Documents(InChromium):
    flags = ("--metrics",)

    def setUp(self) -> None:
        """Opens a profile on disk, since a private window makes no `preconnect`."""
        profile = self.enterContext(tempfile.TemporaryDirectory())
        launch = self.browser.browser_type.launch_persistent_context
        context = launch(profile, executable_path=shutil.which("chromium"), args=ONLY_LOOPBACK)
        self.context = self.enterContext(context)
        self.open_a_tab()

    def publish(self, name: str, way_out: str, content_type: str = "image/svg+xml") -> socket.socket:
        """Puts an SVG on the site, and gives the listener of the third host that it tries to reach."""
        maker = self.enterContext(socket.create_server(("127.0.0.1", 0)))
        markup = way_out.format(f"http://maker.test:{maker.getsockname()[1]}/")
        self.site.files[f"/{name}"] = content_type, SVG.format(markup).encode()
        return maker

    def has_heard(self, maker: socket.socket, milliseconds: int) -> bool:
        for _ in range(milliseconds // 50):
            if select.select([maker], [], [], 0)[0]:
                return True
            self.page.wait_for_timeout(50)
        return False

    def test_without_the_proxy_each_way_reaches_its_maker(self) -> None:
        for name, way_out in WAYS_OUT.items():
            with self.subTest(name):
                maker = self.publish(name, way_out)
                self.open_a_tab()
                self.page.goto(self.site.url(f"/{name}"), wait_until="commit")
                if name == "form":
                    self.page.locator("button").click(no_wait_after=True)
                self.assertTrue(self.has_heard(maker, PATIENCE))

    def test_through_it_an_svg_shows_in_a_page_is_saved_from_a_tab_and_reaches_nobody(self) -> None:
        for name, way_out in WAYS_OUT.items():
            with self.subTest(name):
                maker = self.publish(name, way_out)
                self.assertEqual(self.last_pixel_of(f"/{name}"), BLUE)
                self.page.mouse.click(10, 10)
                self.assertEqual(self.saved_from_a_tab(f"/{name}"), f"{name}.svg")
                self.assertFalse(self.has_heard(maker, 500))

    def test_any_other_xml_is_saved_too(self) -> None:
        maker = self.publish("other", WAYS_OUT["refresh"], "image/other+xml")
        self.assertEqual(self.saved_from_a_tab("/other"), "other")
        self.assertFalse(self.has_heard(maker, 500))

    def test_an_svg_stays_a_download_after_a_304(self) -> None:
        self.page.evaluate(SHOW_IMAGE, self.proxied("/revalidated.svg"))
        self.assertEqual(self.saved_from_a_tab("/revalidated.svg"), "revalidated.svg")
        with urllib.request.urlopen(f"http://{self.address}/metrics") as page:
            self.assertIn(b'camo_responses_total{code="304",method="get"} 1\n', page.read())

    def test_an_svg_in_a_page_has_its_inline_font(self) -> None:
        def drawn(url: str) -> str:
            self.open_a_tab()
            self.page.evaluate(SHOW_IMAGE, url)
            return hashlib.sha256(self.page.screenshot()).hexdigest()

        with_its_font = drawn(self.site.url("/font.svg"))
        self.assertEqual(drawn(self.proxied("/font.svg")), with_its_font)
        self.assertNotEqual(drawn(self.site.url("/no-font.svg")), with_its_font)

    def saved_from_a_tab(self, path: str) -> str:
        with self.page.expect_download() as download, self.assertRaisesRegex(Error, "Download is starting"):
            self.page.goto(self.proxied(path))
        return download.value.suggested_filename
