"""A name server that gives the origin's address for every name."""

import socket
import struct
import subprocess
import threading

from network import NAME_SERVER, ORIGIN_ADDRESS

HEADER_SIZE = 12
TYPE_A = b"\0\1"
TTL_SECONDS = 60


def serve_in_background(cores: str) -> None:
    server = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    server.bind((NAME_SERVER, 53))

    def serve() -> None:
        while True:
            query, client = server.recvfrom(512)
            server.sendto(response_to(query), client)

    thread = threading.Thread(target=serve, daemon=True)
    thread.start()
    subprocess.run(["taskset", "-cp", cores, str(thread.native_id)], check=True, capture_output=True)


def response_to(query: bytes) -> bytes:
    """One A record, or none for another type."""
    end_of_name = query.index(0, HEADER_SIZE) + 1
    question = query[HEADER_SIZE : end_of_name + 4]
    records = []
    if query[end_of_name : end_of_name + 2] == TYPE_A:
        # The record's name is a pointer to the question's.
        fields = struct.pack("!HHHIH", 0xC000 + HEADER_SIZE, 1, 1, TTL_SECONDS, 4)
        records.append(fields + socket.inet_aton(ORIGIN_ADDRESS))
    return query[:2] + struct.pack("!5H", 0x8180, 1, len(records), 0, 0) + question + b"".join(records)
