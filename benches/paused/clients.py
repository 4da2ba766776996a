"""Clients that ask for as much as one connection may, and then stop taking it, or are refused."""

import socket
import ssl
import struct
import time
from collections.abc import Callable

from aioquic.h3.connection import H3_ALPN, H3Connection
from aioquic.quic.configuration import QuicConfiguration
from aioquic.quic.connection import QuicConnection
from aioquic.quic.events import StreamDataReceived, StreamReset

STREAMS = 250
TIMEOUT_SECONDS = 20
# RFC 9113, section 6.
DATA, HEADERS, RESET, SETTINGS, GOAWAY, WINDOW_UPDATE = 0, 1, 3, 4, 7, 8
END_STREAM = 1

# Takes a port, a signed path and the bytes to take of a response. Gives the socket, which must stay open.
Client = Callable[[int, str, int], socket.socket]


def connect_tls(port: int, protocol: str) -> ssl.SSLSocket:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    context.set_alpn_protocols([protocol])
    link = socket.create_connection(("127.0.0.1", port), TIMEOUT_SECONDS)
    link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return context.wrap_socket(link)


def http1(port: int, path: str, window: int) -> socket.socket:
    """Sends all of its requests ahead, and reads only the start of the first response."""
    link = connect_tls(port, "http/1.1")
    link.sendall(f"GET {path} HTTP/1.1\r\nHost: camod\r\n\r\n".encode() * STREAMS)
    incoming = link.makefile("rb")
    if b" 200 " in incoming.readline():
        incoming.read(window)
    return link


def http2(port: int, path: str, window: int) -> socket.socket:
    """Opens each stream when the one before it has used up its window."""

    def frame(kind: int, flags: int, stream: int, payload: bytes) -> bytes:
        return len(payload).to_bytes(3) + struct.pack(">BBI", kind, flags, stream) + payload

    link = connect_tls(port, "h2")
    link.sendall(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n" + frame(SETTINGS, 0, 0, struct.pack(">HI", 4, window)))
    link.sendall(frame(WINDOW_UPDATE, 0, 0, (1 << 30).to_bytes(4)))
    incoming = link.makefile("rb")
    for stream in range(1, 2 * STREAMS, 2):
        # RFC 7541: GET and https from the static table, then a literal path.
        link.sendall(frame(HEADERS, 5, stream, b"\x82\x87\x04" + bytes([len(path)]) + path.encode()))
        left = window
        while left:
            header = incoming.read(9)
            payload, kind, flags = incoming.read(int.from_bytes(header[:3])), header[3], header[4]
            if kind == GOAWAY:
                return link
            if int.from_bytes(header[5:]) == stream:
                left -= len(payload) if kind == DATA else 0
                if kind == RESET or flags & END_STREAM:
                    return link
    return link


def http3(port: int, path: str, window: int) -> socket.socket:
    """Opens its streams in the same way. It then widens their windows, and acknowledges nothing."""
    configuration = QuicConfiguration(
        alpn_protocols=H3_ALPN, verify_mode=ssl.CERT_NONE, max_data=1 << 30, max_stream_data=window
    )
    quic, address = QuicConnection(configuration=configuration), ("127.0.0.1", port)
    link = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    link.settimeout(0.01)
    quic.connect(address, time.monotonic())
    http = H3Connection(quic)
    widen_windows = quic._write_stream_limits
    setattr(quic, "_write_stream_limits", lambda **_: None)  # noqa: B010

    def transmit() -> None:
        for datagram, _ in quic.datagrams_to_send(time.monotonic()):
            link.sendto(datagram, address)

    def take_window(stream: int) -> bool:
        left, deadline = window, time.monotonic() + TIMEOUT_SECONDS
        while time.monotonic() < deadline:
            transmit()
            try:
                quic.receive_datagram(link.recv(65536), address, time.monotonic())
            except TimeoutError:
                quic.handle_timer(time.monotonic())
            for event in iter(quic.next_event, None):
                if isinstance(event, StreamReset) and event.stream_id == stream:
                    return False
                if isinstance(event, StreamDataReceived) and event.stream_id == stream:
                    if event.end_stream:
                        return False
                    left -= len(event.data)
            if not left:
                return True
        raise TimeoutError("no response on HTTP/3")

    fields = [(b":method", b"GET"), (b":scheme", b"https"), (b":authority", b"camod")]
    streams = range(0, 4 * STREAMS, 4)
    for stream in streams:
        http.send_headers(stream, [*fields, (b":path", path.encode())], end_stream=True)
        if not take_window(stream):
            break
    for stream in quic._streams.keys() & streams:
        quic._streams[stream].max_stream_data_local = 1 << 24
    setattr(quic, "_write_stream_limits", widen_windows)  # noqa: B010
    for _ in range(10):
        transmit()
        time.sleep(0.005)
    return link
