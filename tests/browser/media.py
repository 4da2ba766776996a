"""Images and a video whose colours tell what a browser shows. tests/deploy links to this file."""

import struct
import subprocess
import tempfile
import zlib
from pathlib import Path
from random import Random

from playwright.sync_api import Page

PNG_SIGNATURE = b"\x89PNG\r\n\x1a\n"
VIDEO_SECONDS = 60
GREEN, BLUE, BLACK, WHITE = [0, 255, 0], [0, 0, 255], [0, 0, 0], [255, 255, 255]


def pixel_at(page: Page, x: float, y: float) -> list[int]:
    """From a screenshot, as a script may not read another origin's image."""
    png = page.screenshot(clip={"x": x, "y": y, "width": 1, "height": 1})
    packed, at = b"", len(PNG_SIGNATURE)
    while at < len(png):
        length, kind = struct.unpack_from(">I4s", png, at)
        if kind == b"IDAT":
            packed += png[at + 8 : at + 8 + length]
        at += length + 12
    # The one row starts with its filter, which changes no first pixel.
    return list(zlib.decompress(packed)[1:4])


def green_png(side: int) -> bytes:
    def chunk(kind: bytes, content: bytes) -> bytes:
        return struct.pack(f">I4s{len(content)}sI", len(content), kind, content, zlib.crc32(kind + content))

    rows = (b"\0" + b"\0\xff\0" * side) * side
    return (
        PNG_SIGNATURE
        + chunk(b"IHDR", struct.pack(">IIBBBBB", side, side, 8, 2, 0, 0, 0))
        + chunk(b"IDAT", zlib.compress(rows, 0))
        + chunk(b"IEND", b"")
    )


def webm(side: int) -> bytes:
    """Noise, too much to be fetched at once. Its top is black in the first half, and then white."""
    noise, area = Random(1), side**2
    frames = b"".join(
        bytes([16 if number < VIDEO_SECONDS else 235]) * (area // 8)
        + noise.randbytes(area - area // 8)
        + b"\x80" * (area // 2)
        for number in range(2 * VIDEO_SECONDS)
    )
    with tempfile.TemporaryDirectory() as folder:
        video = Path(folder, "video.webm")
        size = [f"--width={side}", f"--height={side}", "--fps=2/1"]
        quality = ["--rt", "--max-q=4", "--min-q=4", "--kf-max-dist=4"]
        encoder = ["vpxenc", "--quiet", "--disable-warning-prompt", "--codec=vp8", *size, *quality]
        subprocess.run([*encoder, "-o", video, "-"], input=frames, check=True, capture_output=True)
        return video.read_bytes()
