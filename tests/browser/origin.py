"""A site on loopback: a page, the media that camod fetches for it, and a record of what was asked."""

import base64
import re
import threading
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

from media import green_png, webm

SIDE = 64
SVG = f"""<svg xmlns="http://www.w3.org/2000/svg" width="{SIDE}" height="{SIDE}">
<rect width="{SIDE}" height="{SIDE}" fill="#00f"/>
</svg>""".encode()

FONT_SVG = """<svg xmlns="http://www.w3.org/2000/svg">
<style>@font-face {{ font-family: own; size-adjust: 200%; src: url(data:font/ttf;base64,{}) }}</style>
<text y="20" font-family="own">text</text>
</svg>"""


def svg_with_a_font() -> bytes:
    """The font is one of the system's, which Chromium's package brings along."""
    font = min(Path("/usr/share/fonts").rglob("*Sans*.ttf"), key=lambda file: file.stat().st_size)
    return FONT_SVG.format(base64.b64encode(font.read_bytes()).decode()).encode()


class Site(ThreadingHTTPServer):
    def __init__(self) -> None:
        super().__init__(("127.0.0.1", 0), Handler)
        png, video = green_png(SIDE), webm(320)
        self.files = {
            "/": ("text/html; charset=utf-8", b"<!doctype html><title>page</title><body style='margin: 0'>"),
            "/green.png": ("image/png", png),
            "/cut-sized.png": ("image/png", png),
            "/cut-chunked.png": ("image/png", png),
            "/blue.svg": ("image/svg+xml", SVG),
            "/font.svg": ("image/svg+xml;utf8", svg_with_a_font()),
            "/no-font.svg": ("image/svg+xml", FONT_SVG.format("").encode()),
            "/revalidated.svg": ("image/svg+xml", SVG),
            "/video.webm": ("video/webm", video),
            "/mislabelled.webm": ("application/octet-stream", video),
        }
        self.asked: list[tuple[str, int]] = []
        self.targets: list[str] = []
        self.is_cutting = True
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def url(self, path: str) -> str:
        return f"http://127.0.0.1:{self.server_port}{path}"

    def offsets_asked(self, wanted: str) -> list[int]:
        return [offset for path, offset in self.asked if path == wanted]


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    server: Site

    def do_GET(self) -> None:
        self.server.targets.append(self.path)
        if self.path not in self.server.files:
            return self.send_error(503 if self.path == "/down.png" else 404)
        content_type, whole = self.server.files[self.path]
        asked_range = re.fullmatch(r"bytes=(\d+)-(\d*)", self.headers.get("Range", ""))
        first = int(asked_range[1]) if asked_range else 0
        last = int(asked_range[2]) if asked_range and asked_range[2] else len(whole) - 1
        body = whole[first : last + 1]
        self.server.asked.append((self.path, first))

        self.send_response(206 if asked_range else 200)
        self.send_header("Content-Type", content_type)
        self.send_header("Accept-Ranges", "bytes")
        if self.path == "/revalidated.svg":
            self.send_header("Cache-Control", "no-cache")
            self.send_header("ETag", '"1"')
        else:
            self.send_header("Cache-Control", "max-age=3600")
        if asked_range:
            self.send_header("Content-Range", f"bytes {first}-{last}/{len(whole)}")
        if "chunked" in self.path:
            self.send_header("Transfer-Encoding", "chunked")
            body = b"%x\r\n%s\r\n0\r\n\r\n" % (len(body), body)
        else:
            self.send_header("Content-Length", str(len(body)))
        self.end_headers()

        if self.path.startswith("/cut") and self.server.is_cutting:
            body, self.close_connection = body[: len(body) // 2], True
        self.wfile.write(body)

    def handle(self) -> None:
        with suppress(ConnectionError):
            super().handle()

    def log_message(self, format: str, *args: object) -> None:
        """The tests read `Site.asked` instead."""
