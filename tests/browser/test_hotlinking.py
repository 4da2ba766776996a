"""The header against hotlinking, as Chromium obeys it."""

from harness import SHOW_IMAGE, InChromium
from origin import SIDE


class Hotlinking(InChromium):
    flags = ("--header=Cross-Origin-Resource-Policy: same-site",)

    def test_an_image_shows_on_its_own_site_and_by_a_link_but_not_on_another_site(self) -> None:
        image = self.proxied("/green.png").replace("127.0.0.1", "img.ours.test")
        for host, width in ("forum.ours.test", SIDE), ("stranger.test", 0):
            self.page.goto(self.site.url("/").replace("127.0.0.1", host))
            self.page.evaluate(SHOW_IMAGE, image)
            self.assertEqual(self.page.evaluate("document.images[0].naturalWidth"), width, host)

        self.page.goto(image)
        self.assertEqual(self.page.evaluate("document.images[0].naturalWidth"), SIDE)
