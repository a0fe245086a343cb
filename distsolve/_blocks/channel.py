"""A private connection between the driver and one worker, for the rounds of one solve.

A solve takes thousands of rounds. One costs milliseconds through a dask actor or any other route
over dask's event loops, and a small fraction of that over a blocking socket. The worker listens on
the interface that dask listens on, for one connection, which must bring a secret that dask carried.
If the cluster uses TLS, so does this, with the same certificates.
"""

import hmac
import pickle
import socket
import ssl
import struct
import time
from collections.abc import Callable
from typing import Any

CONNECT_SECONDS = 10.0
# How long the driver waits for a reply before it asks whether the worker is still there.
PATIENCE_SECONDS = 5.0
# A shorter message is joined to its header, which saves a packet, and a longer one is not copied.
ONE_WRITE_BYTES = 2**20
_LENGTH = struct.Struct("<Q")


class Channel:
    """Sends and receives pickled objects. `check` is called during long waits, and may raise."""

    def __init__(self, link: socket.socket, check: Callable[[], None] | None = None) -> None:
        link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        link.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        link.settimeout(PATIENCE_SECONDS if check else None)
        self._link, self._check = link, check

    def send(self, message: Any) -> None:
        body = pickle.dumps(message, protocol=pickle.HIGHEST_PROTOCOL)
        header = _LENGTH.pack(len(body))
        for part in [header + body] if len(body) < ONE_WRITE_BYTES else [header, body]:
            self._transfer(self._link.send, part)

    def receive(self) -> Any:
        (size,) = _LENGTH.unpack(self._transfer(self._link.recv_into, bytearray(_LENGTH.size)))
        return pickle.loads(self._transfer(self._link.recv_into, bytearray(size)))

    def close(self) -> None:
        self._link.close()

    def _transfer(self, move: Callable[[memoryview], int], data: bytes | bytearray) -> memoryview:
        whole = rest = memoryview(data)
        while rest:
            try:
                moved = move(rest)
            except TimeoutError:
                if self._check is None:
                    raise
                self._check()
                continue
            if moved == 0:
                raise ConnectionError("the other end closed the connection")
            rest = rest[moved:]
        return whole


def listen(host: str) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    return socket.create_server((host, 0), family=family)


def accept(listener: socket.socket, secret: bytes, tls: ssl.SSLContext | None) -> Channel | None:
    """Wait a while for the one who knows the secret, then stop listening."""
    deadline = time.monotonic() + 3 * CONNECT_SECONDS
    with listener:
        while (left := deadline - time.monotonic()) > 0:
            listener.settimeout(left)
            try:
                link = listener.accept()[0]
            except OSError:
                return None
            try:
                link.settimeout(CONNECT_SECONDS / 2)
                link = tls.wrap_socket(link, server_side=True) if tls else link
                if hmac.compare_digest(link.recv(len(secret)), secret):
                    link.sendall(b"!")
                    return Channel(link)
            except OSError:
                pass
            link.close()
    return None


def connect(
    address: tuple[str, int], secret: bytes, tls: ssl.SSLContext | None, check: Callable[[], None]
) -> Channel:
    link = socket.create_connection(address, CONNECT_SECONDS)
    try:
        link = tls.wrap_socket(link, server_hostname=address[0]) if tls else link
        link.sendall(secret)
        if not link.recv(1):
            raise ConnectionError("the worker refused the connection")
    except OSError:
        link.close()
        raise
    return Channel(link, check)
