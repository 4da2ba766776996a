"""The header against hotlinking, as Chromium obeys it."""

from harness import GREEN, SHOW_IMAGE, InChromium
from origin import SIDE


class Hotlinking(InChromium):
    flags = ("--header=Cross-Origin-Resource-Policy: same-site",)

    def test_an_image_shows_on_its_own_site_and_by_a_link_but_not_on_another_site(self) -> None:
        self.assertEqual(self.last_pixel_of("/green.png"), GREEN)

        self.page.goto(self.site.url("/").replace("127.0.0.1", "camod.test"))
        self.page.evaluate(SHOW_IMAGE, self.proxied("/green.png"))
        self.assertEqual(self.page.evaluate("document.images[0].naturalWidth"), 0)

        self.page.goto(self.proxied("/green.png"))
        self.assertEqual(self.page.evaluate("document.images[0].naturalWidth"), SIDE)
