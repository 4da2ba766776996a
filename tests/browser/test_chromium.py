"""What is served, as Chromium sees it: python3 -m unittest discover tests/browser"""

from harness import SEEK_VIDEO, SHOW_IMAGE, InChromium
from media import BLACK, BLUE, GREEN, VIDEO_SECONDS, WHITE, pixel_at

PLAY_VIDEO = """() => {
    const video = document.querySelector("video");
    video.muted = true;
    // A video that the policy blocks neither plays nor fails.
    const timeout = new Promise(done => setTimeout(done, 20000, "stuck"));
    return Promise.race([video.play().then(() => "playing", error => error.message), timeout]);
}"""
SAVE_THIS_FILE = 'Object.assign(document.createElement("a"), {href: location.href, download: ""}).click()'
VIDEOS = ["/video.webm", "/mislabelled.webm"]


class Player(InChromium):
    def seek_in(self, path: str) -> None:
        for time, colour in [(VIDEO_SECONDS - 5, WHITE), (5, BLACK)]:
            self.open_a_tab()
            self.page.evaluate("document.body.style.background = 'red'")
            self.page.evaluate(SEEK_VIDEO, [self.proxied(path), time])
            self.assertEqual(self.page.evaluate("document.querySelector('video').currentTime"), time)
            self.assertEqual(pixel_at(self.page, 100, 10), colour)


class Media(Player):
    def test_png_and_svg_render_in_a_page(self) -> None:
        self.assertEqual(self.last_pixel_of("/green.png"), GREEN)
        self.assertEqual(self.last_pixel_of("/blue.svg"), BLUE)

    def test_a_video_that_is_stored_seeks_whatever_its_label_and_is_fetched_once(self) -> None:
        for path in VIDEOS:
            self.seek_in(path)
            self.assertEqual(self.site.offsets_asked(path), [0])

    def test_a_video_plays_in_its_own_tab(self) -> None:
        self.page.goto(self.proxied("/video.webm"), wait_until="domcontentloaded")
        self.assertEqual(self.page.evaluate(PLAY_VIDEO), "playing")

    def test_a_saved_image_has_its_name(self) -> None:
        for path, name in [("/b%C3%BCro%20a.png", "büro a.png"), ("/setup.exe", "setup.exe.png")]:
            self.site.files[path] = self.site.files["/green.png"]
            self.page.goto(self.proxied(path))
            with self.page.expect_download() as download:
                self.page.evaluate(SAVE_THIS_FILE)
            self.assertEqual(download.value.suggested_filename, name)

    def test_every_printable_character_reaches_the_origin_as_chromium_sends_it(self) -> None:
        printable = [chr(code) for code in range(32, 127)] + ["ü"]
        for path in [f"/{ord(each)}{place}{each}b" for each in printable for place in ("a", "?a")]:
            self.site.targets.clear()
            for url in [self.site.url(path), self.proxied(path)]:
                self.page.evaluate(SHOW_IMAGE, url)
            direct, proxied = [target for target in self.site.targets if target != "/favicon.ico"]
            self.assertEqual(proxied, direct)


class WithNoCache(Player):
    flags = ("--cache-size=0",)

    def test_a_video_seeks_by_ranges_whatever_its_label(self) -> None:
        for path in VIDEOS:
            self.seek_in(path)
            self.assertGreater(max(self.site.offsets_asked(path)), 0, "no range was asked for")

    def test_a_cut_image_is_fetched_again_and_a_whole_one_is_kept(self) -> None:
        for path in ["/cut-sized.png", "/cut-chunked.png"]:
            self.site.is_cutting = True
            self.assertNotEqual(self.last_pixel_of(path), GREEN)
            self.site.is_cutting = False
            self.assertEqual(self.last_pixel_of(path), GREEN)
            fetches = len(self.site.offsets_asked(path))
            self.assertEqual(self.last_pixel_of(path), GREEN)
            self.assertEqual(len(self.site.offsets_asked(path)), fetches, "the browser keeps nothing")
