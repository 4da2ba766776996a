"""--fallback-image, as Chromium sees it."""

import tempfile
from pathlib import Path

from harness import InChromium
from media import BLUE, GREEN, green_png
from origin import SIDE, SVG


class PngFallback(InChromium):
    image, colour = green_png(SIDE), GREEN

    @classmethod
    def setUpClass(cls) -> None:
        file = Path(cls.enterClassContext(tempfile.TemporaryDirectory()), "fallback")
        file.write_bytes(cls.image)
        cls.flags = (f"--fallback-image={file}",)
        super().setUpClass()

    def test_it_shows_in_a_page_whatever_the_status(self) -> None:
        for path, status in [("/missing.png", 404), ("/", 400), ("/down.png", 502)]:
            self.assertEqual(self.context.request.get(self.proxied(path)).status, status)
            self.assertEqual(self.last_pixel_of(path), self.colour, path)


class SvgFallback(PngFallback):
    image, colour = SVG, BLUE
