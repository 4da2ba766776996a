"""The robot challenge, as Chromium meets it."""

from harness import AGENT, SEEK_VIDEO, InChromium
from media import GREEN
from origin import SIDE
from playwright.sync_api import expect


class Challenge(InChromium):
    flags: tuple[str, ...] = (
        "--robot-restrict=*.png,video",
        "--robot-challenge",
        # Under the default policy, Chromium plays no video that is opened directly.
        "--header=Content-Security-Policy: default-src 'none'; media-src 'self'",
    )

    def open_directly(self, path: str) -> list[int]:
        """The status of each navigation from now on."""
        statuses: list[int] = []
        self.page.on(
            "response",
            lambda response: (
                statuses.append(response.status) if response.request.is_navigation_request() else None
            ),
        )
        self.page.goto(self.proxied(path), wait_until="commit")
        return statuses

    def test_an_image_or_a_video_in_a_page_is_never_challenged(self) -> None:
        self.assertEqual(self.last_pixel_of("/green.png"), GREEN)
        self.page.evaluate(SEEK_VIDEO, [self.proxied("/video.webm"), 30])
        self.assertEqual(self.page.evaluate("document.querySelector('video').currentTime"), 30)
        self.assertEqual(self.context.cookies(), [])

    def test_an_image_that_is_opened_shows_after_one_challenge(self) -> None:
        statuses = self.open_directly("/green.png")
        expect(self.page.locator("img")).to_have_js_property("naturalWidth", SIDE)
        self.page.goto(self.proxied("/video.webm"))
        self.assertEqual(statuses, [403, 200, 200])

    def test_a_video_that_is_opened_plays_after_one_challenge(self) -> None:
        statuses = self.open_directly("/video.webm")
        expect(self.page.locator("video")).not_to_have_js_property("videoWidth", 0)
        self.assertEqual(statuses, [403, 200])

    def test_without_scripts_the_page_stays(self) -> None:
        self.context = self.enterContext(
            self.browser.new_context(user_agent=AGENT, java_script_enabled=False)
        )
        self.open_a_tab()
        statuses = self.open_directly("/green.png")
        self.page.wait_for_load_state()
        self.page.reload()
        self.assertEqual((statuses, self.context.cookies()), ([403, 403], []))

    def test_a_pass_that_does_not_help_ends_in_a_message_and_not_in_a_loop(self) -> None:
        page = self.context.request.get(self.proxied("/green.png").replace("camod.test", "127.0.0.1"))
        self.context.route("**/*", lambda route: route.fulfill(response=page))
        statuses = self.open_directly("/green.png")
        expect(self.page.locator("p")).to_contain_text("needs a cookie")
        self.assertEqual(statuses, [403] * 4)


class OverPlainHttp(Challenge):
    """To a host that is not known to be local, Chromium sends no Sec-Fetch-Dest."""

    def proxied(self, path: str) -> str:
        return super().proxied(path).replace("127.0.0.1", "camod.test")
