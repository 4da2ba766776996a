"""Fetches paths over one HTTP/3 connection with aioquic, and prints a JSON line for each.

Usage: http3_get.py CA_FILE PORT PATH...
"""

import asyncio
import hashlib
import json
import sys
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass, field

from aioquic.asyncio.client import connect
from aioquic.asyncio.protocol import QuicConnectionProtocol
from aioquic.h3.connection import H3_ALPN, H3Connection
from aioquic.h3.events import DataReceived, HeadersReceived
from aioquic.quic.configuration import QuicConfiguration
from aioquic.quic.connection import QuicConnection
from aioquic.quic.events import ConnectionTerminated, QuicEvent, StreamReset

TIMEOUT_SECONDS = 20


@dataclass
class Exchange:
    is_whole: asyncio.Future[bool] = field(default_factory=asyncio.Future)
    headers: dict[str, str] = field(default_factory=dict)
    body: bytearray = field(default_factory=bytearray)

    def end(self, is_whole: bool) -> None:
        if not self.is_whole.done():
            self.is_whole.set_result(is_whole)


class Client(QuicConnectionProtocol):
    def __init__(self, quic: QuicConnection, stream_handler: None = None) -> None:
        super().__init__(quic, stream_handler)
        self.quic = quic
        self.http = H3Connection(quic)
        self.exchanges: dict[int, Exchange] = {}

    def request(self, path: str) -> Exchange:
        stream = self.quic.get_next_available_stream_id()
        headers = {":method": "GET", ":scheme": "https", ":authority": "camod", ":path": path}
        fields = [(name.encode(), value.encode()) for name, value in headers.items()]
        self.http.send_headers(stream, fields, end_stream=True)
        return self.expect(stream)

    def send_raw(self, data: bytes) -> Exchange:
        stream = self.quic.get_next_available_stream_id()
        self.quic.send_stream_data(stream, data)
        return self.expect(stream)

    def expect(self, stream: int) -> Exchange:
        self.exchanges[stream] = Exchange()
        self.transmit()
        return self.exchanges[stream]

    def quic_event_received(self, event: QuicEvent) -> None:
        if isinstance(event, StreamReset) and event.stream_id in self.exchanges:
            self.exchanges[event.stream_id].end(False)
        elif isinstance(event, ConnectionTerminated):
            for exchange in self.exchanges.values():
                exchange.end(False)
        for part in self.http.handle_event(event):
            if isinstance(part, HeadersReceived | DataReceived):
                self.receive(self.exchanges[part.stream_id], part)

    @staticmethod
    def receive(exchange: Exchange, part: HeadersReceived | DataReceived) -> None:
        if isinstance(part, HeadersReceived):
            exchange.headers |= {name.decode(): value.decode() for name, value in part.headers}
        else:
            exchange.body += part.data
        if part.stream_ended:
            exchange.end(True)


@asynccontextmanager
async def open_client(ca_file: str, port: str) -> AsyncIterator[Client]:
    configuration = QuicConfiguration(is_client=True, alpn_protocols=H3_ALPN)
    configuration.load_verify_locations(ca_file)
    connection = connect("127.0.0.1", int(port), configuration=configuration, create_protocol=Client)
    async with connection as client:
        assert isinstance(client, Client)
        yield client


async def main(ca_file: str, port: str, *paths: str) -> None:
    async with open_client(ca_file, port) as client:
        for exchange in [client.request(path) for path in paths]:
            is_whole = await exchange.is_whole
            digest = hashlib.sha256(exchange.body).hexdigest()
            print(json.dumps({"is_whole": is_whole, "sha256": digest, **exchange.headers}))


if __name__ == "__main__":
    asyncio.run(asyncio.wait_for(main(*sys.argv[1:]), TIMEOUT_SECONDS))
