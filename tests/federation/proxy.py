"""A TCP proxy on loopback that can delay, hold or cut what passes through it."""

import socket
import threading
import time
from contextlib import suppress
from queue import SimpleQueue


class Proxy:
    """Forwards to `target`, a loopback port. "up" is towards it. `delay` is added in each direction."""

    def __init__(self, target, delay=0.0):
        self.target = target
        self.delay = delay
        self.passed = {"up": 0, "down": 0}
        self.connections = 0
        self.sprung = threading.Event()
        self._flowing = threading.Event()
        self._flowing.set()
        self._trap = None
        self._sockets = []
        self._listener = socket.create_server(("127.0.0.1", 0), backlog=256)
        self.port = self._listener.getsockname()[1]
        _background(self._accept)

    def hold_after(self, count, direction="up"):
        """Lets `count` more bytes through, then passes nothing until `release` or `cut`."""
        self._set_trap(direction, count, self._flowing.clear)

    def cut_after(self, count, direction="up"):
        self._set_trap(direction, count, self.cut)

    def release(self):
        self._trap = None
        self._flowing.set()

    def cut(self):
        while self._sockets:
            _hang_up(self._sockets.pop())
        self.release()

    def close(self):
        _hang_up(self._listener)
        self.cut()

    def _set_trap(self, direction, count, action):
        self.sprung.clear()
        self._trap = direction, self.passed[direction] + count, action
        self._flowing.set()

    def _accept(self):
        with suppress(OSError):
            while True:
                near, _ = self._listener.accept()
                try:
                    self._greet(near)
                    far = socket.create_connection(("127.0.0.1", self.target))
                except OSError:
                    near.close()
                    continue
                self.connections += 1
                self._sockets += [near, far]
                for direction, source, sink in (("up", near, far), ("down", far, near)):
                    sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    in_flight = SimpleQueue()
                    _background(self._receive, source, in_flight)
                    _background(self._deliver, direction, in_flight, sink)

    def _greet(self, near):
        pass

    def _receive(self, source, in_flight):
        with suppress(OSError):
            while data := source.recv(1 << 18):
                in_flight.put((time.monotonic() + self.delay, data))
        in_flight.put(None)

    def _deliver(self, direction, in_flight, sink):
        with suppress(OSError):
            for due, data in iter(in_flight.get, None):
                time.sleep(max(0.0, due - time.monotonic()))
                trap = self._trap
                if trap and trap[0] == direction and (room := trap[1] - self.passed[direction]) < len(data):
                    self._trap, room = None, max(room, 0)
                    self._send(direction, sink, data[:room])
                    data = data[room:]
                    trap[2]()
                    self.sprung.set()
                self._send(direction, sink, data)
        _hang_up(sink)

    def _send(self, direction, sink, data):
        self._flowing.wait()
        self.passed[direction] += len(data)
        sink.sendall(data)


class WebProxy(Proxy):
    """Takes an HTTP CONNECT first, and leads to `target` whatever that names."""

    def __init__(self, target):
        self.requests = []
        self.refusing = False
        super().__init__(target)

    def _greet(self, near):
        request = b""
        while not request.endswith(b"\r\n\r\n") and (more := near.recv(1)):
            request += more
        self.requests.append(request.decode("latin-1"))
        near.sendall(b"HTTP/1.1 403 Forbidden\r\n\r\n" if self.refusing else b"HTTP/1.1 200 OK\r\n\r\n")
        if self.refusing:
            raise ConnectionRefusedError


def _background(target, *arguments):
    threading.Thread(target=target, args=arguments, daemon=True).start()


def _hang_up(connection):
    with suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)
    connection.close()
