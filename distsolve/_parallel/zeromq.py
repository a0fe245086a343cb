"""Messages between the ranks over ZeroMQ, for those who choose it. This runs on workers.

A rank's thread sends and waits for itself, and no Python runs on the worker's event loop. Each rank
listens on one more port, of the interface that its worker listens on. A message starts with the
solve's random name, which only dask has carried, and any other is dropped unread.
"""

import math
import pickle
import time
from collections import defaultdict, deque
from collections.abc import Callable, Mapping, Sequence

import dask
import zmq
from dask.utils import parse_timedelta
from distributed import Worker
from distributed.comm import get_address_host, resolve_address

from distsolve._parallel.comms import CHECK_SECONDS, WorkerComms, concatenation_steps
from storage.machine.workers import WorkerLost

SOURCE_BYTES = 4
# What has been sent may take this long to leave a rank that has ended.
LINGER_SECONDS = 1.0


class ZeroMQComms:
    """A `Communicator` among the same ranks as `comms`, by which they learn each other's ports."""

    def __init__(self, worker: Worker, comms: WorkerComms, check: Callable[[], None]) -> None:
        self._number, self._addresses, self._check = comms.number, comms.addresses, check
        self._secret = comms.solve.encode()
        self._header = self._secret + self._number.to_bytes(SOURCE_BYTES)
        self._received: dict[int, deque[bytes]] = defaultdict(deque)
        self._outlets: dict[int, zmq.Socket] = {}
        self._context, self.sent = zmq.Context(), 0
        self._context.max_sockets = self._context.get(zmq.SOCKET_LIMIT)
        try:
            self._inlet = self._socket(zmq.PULL, worker.listen_address)
            port = self._inlet.bind_to_random_port(_endpoint(worker.listen_address))
            ports = comms.allgather(str(port).encode(), range(len(self._addresses)))
        except BaseException:
            self.close()
            raise
        self._ports = [int(port) for port in ports]

    def exchange(self, outgoing: Mapping[int, bytes], sources: Sequence[int]) -> list[bytes]:
        for other, message in outgoing.items():
            try:
                outlet = self._outlets.get(other) or self._connect(other)
                outlet.send(self._header + message, zmq.DONTWAIT, copy=False)
            except zmq.Again:
                raise self._lost(other) from None
        self.sent += len(outgoing)
        return [self._receive(source) for source in sources]

    def allgather(self, message: bytes, ranks: Sequence[int]) -> list[bytes]:
        place, held = ranks.index(self._number), [message]
        for target, source, count in concatenation_steps(place, ranks):
            held += pickle.loads(self.exchange({target: pickle.dumps(held[:count])}, [source])[0])
        return held[len(ranks) - place :] + held[: len(ranks) - place]

    def close(self) -> None:
        self._context.destroy(_milliseconds(LINGER_SECONDS))

    def _receive(self, source: int) -> bytes:
        waiting, start, stop = self._received[source], len(self._secret), len(self._header)
        while not waiting:
            try:
                message = self._inlet.recv()
            except zmq.Again:
                self._check()
                for other, outlet in self._outlets.items():
                    if not outlet.poll(0, zmq.POLLOUT):
                        raise self._lost(other) from None
                continue
            if message.startswith(self._secret):
                self._received[int.from_bytes(message[start:stop])].append(message[stop:])
        return waiting.popleft()

    def _connect(self, other: int) -> zmq.Socket:
        """The socket can be written only while its one connection lasts, so a loss shows."""
        address, silence = self._addresses[other], _timeout("tcp")
        outlet = self._socket(zmq.PUSH, address)
        outlet.immediate, outlet.reconnect_ivl = 1, -1
        outlet.heartbeat_ivl, outlet.heartbeat_timeout = (
            _milliseconds(silence / 3),
            _milliseconds(silence),
        )
        outlet.connect(endpoint := f"{_endpoint(address)}:{self._ports[other]}")
        self._outlets[other], deadline = outlet, time.monotonic() + _timeout("connect")
        while not outlet.poll(_milliseconds(CHECK_SECONDS), zmq.POLLOUT):
            self._check()
            if time.monotonic() > deadline:
                raise ConnectionError(
                    f"ZeroMQ cannot reach {endpoint}, a port of the worker at {address}; if a "
                    "firewall is between, set dask's distsolve.comms to 'dask'"
                )
        return outlet

    def _socket(self, kind: int, address: str) -> zmq.Socket:
        socket = self._context.socket(kind)
        # With no limit on the queues, a send never waits.
        socket.hwm, socket.rcvtimeo = 0, _milliseconds(CHECK_SECONDS)
        socket.ipv6 = "[" in _endpoint(address)
        return socket

    def _lost(self, other: int) -> WorkerLost:
        return WorkerLost(f"lost the worker at {self._addresses[other]}: its connection closed")


def _endpoint(address: str) -> str:
    """That of a dask address's host, with no port."""
    host = get_address_host(resolve_address(address))
    return f"tcp://[{host}]" if ":" in host else f"tcp://{host}"


def _timeout(name: str) -> float:
    return parse_timedelta(dask.config.get(f"distributed.comm.timeouts.{name}"))


def _milliseconds(seconds: float) -> int:
    return math.ceil(1000 * seconds)
