"""Misbehaves on one HTTP/3 connection with aioquic, and prints what the server did about it.

Usage: http3_misbehave.py CA_FILE PORT HOW ARGUMENT
"""

import asyncio
import sys
import time
from collections.abc import Awaitable, Callable

from aioquic.h3.connection import FrameType, encode_frame
from aioquic.quic.connection import NetworkAddress
from http3_get import TIMEOUT_SECONDS, Client, open_client

H3_REQUEST_CANCELLED = 0x10C
HEADERS_OF_A_GIBIBYTE = b"\x01\xc0\x00\x00\x00\x40\x00\x00\x00"


async def is_served(client: Client, path: str) -> bool:
    exchange = client.request(path)
    return await exchange.is_whole and exchange.headers.get(":status") == "200"


async def cancel(client: Client, path: str) -> str:
    """Cancels when a line of input comes, and keeps the connection until the input ends."""
    client.request(path)
    await asyncio.to_thread(sys.stdin.readline)
    client.quic.stop_stream(0, H3_REQUEST_CANCELLED)
    client.transmit()
    await asyncio.to_thread(sys.stdin.read)
    return "cancelled"


async def stall(client: Client, path: str) -> str:
    """Never widens the first stream's window, and meanwhile uses another."""
    stalled = client.request(path)
    setattr(client.quic, "_write_stream_limits", lambda **_: None)  # noqa: B010
    was_held_up = not await is_served(client, "/healthcheck")
    is_reset = not await stalled.is_whole and await is_served(client, "/healthcheck")
    return "reset" if is_reset and not was_held_up else "harmed the others"


def literal(text: bytes) -> bytes:
    """A string with a seven-bit length prefix (RFC 9204, section 4.1.2), of 127 bytes or more."""
    prefix, rest = bytearray([127]), len(text) - 127
    while rest >= 128:
        prefix.append(128 | rest & 127)
        rest >>= 7
    return bytes([*prefix, rest]) + text


async def long_headers(client: Client, length: str) -> str:
    """aioquic's own encoder stops at 4 KiB, so this spells out GET, https, an authority and a path."""
    fields = b"\x00\x00\xd1\xd7\x50\x01a\x51" + literal(b"/" + b"a" * int(length))
    exchange = client.send_raw(encode_frame(FrameType.HEADERS, fields))
    await exchange.is_whole
    return exchange.headers.get(":status", "none")


async def unfinished_headers(client: Client, padding: str) -> str:
    exchange = client.send_raw(HEADERS_OF_A_GIBIBYTE + bytes(int(padding)))
    await exchange.is_whole
    return "ended" if await is_served(client, "/healthcheck") else "closed"


async def idle(client: Client, path: str) -> str:
    was_served = await is_served(client, path)
    await client.wait_closed()
    return "closed" if was_served else "not served"


async def dawdle(client: Client, path: str) -> str:
    """Blocks between packets, which makes a slow link, while several downloads share it."""
    receive = client.datagram_received

    def receive_slowly(data: bytes, address: NetworkAddress) -> None:
        time.sleep(0.001)
        receive(data, address)

    setattr(client, "datagram_received", receive_slowly)  # noqa: B010
    served = await asyncio.gather(*(is_served(client, path) for _ in range(12)))
    return "served" if all(served) else "cut"


WAYS: list[Callable[[Client, str], Awaitable[str]]] = [
    cancel,
    dawdle,
    stall,
    long_headers,
    unfinished_headers,
    idle,
]


async def main(ca_file: str, port: str, how: str, argument: str) -> None:
    misbehave = next(way for way in WAYS if way.__name__ == how)
    async with open_client(ca_file, port) as client:
        print(await misbehave(client, argument))


if __name__ == "__main__":
    asyncio.run(asyncio.wait_for(main(*sys.argv[1:]), 2 * TIMEOUT_SECONDS))
