"""The two commands as real processes. To start quickly, they fork from a server with the libraries loaded."""

import importlib
import json
import multiprocessing
import os
import random
import signal
import socket
import sys
import tempfile
import time
from pathlib import Path

PATIENCE = 60
_ENTRY_POINTS = {"fedinla": "fedinla_client.cli", "fedinla-coordinator": "fedinla_server.cli"}
_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(
    [
        "pytest",
        "pandas",
        "rich.table",
        "fedinla_client.cli.app",
        "fedinla_client.cli.network",
        "fedinla_client.rehearsal.consortium",
        "fedinla_server.cli",
        "fedinla_server.coordinator",
        "fedinla_server.fitting",
    ]
)


class Command:
    """Starts at once."""

    def __init__(self, *words, cwd=".", env=None):
        self._folder = tempfile.TemporaryDirectory()
        self._out, self._err = Path(self._folder.name, "out"), Path(self._folder.name, "err")
        self._out.touch()
        self._err.touch()
        arguments = [*map(str, words)], os.fspath(cwd), env or {}, self._out, self._err
        self._process = _CONTEXT.Process(target=_become, args=arguments, daemon=True)
        self._process.start()
        self.pid = self._process.pid

    @property
    def stdout(self):
        return self._out.read_text()

    @property
    def stderr(self):
        return self._err.read_text()

    @property
    def alive(self):
        return self._process.is_alive()

    def events(self, name):
        """From the JSON log. Every line must be JSON."""
        lines = map(json.loads, self.stderr.split("\n")[:-1])
        return [line for line in lines if line["event"] == name]

    def await_event(self, name, count=1):
        def seen():
            assert self.alive, self.stderr
            return self.events(name)[count - 1 :]

        return until(seen)[0]

    def wait(self, code=0):
        self._process.join(PATIENCE)
        self.kill()
        assert self._process.exitcode == code, f"exit {self._process.exitcode}: {self.stderr}"
        assert "Traceback" not in self.stderr, self.stderr
        return self

    def terminate(self):
        self._process.terminate()
        return self

    def kill(self):
        self._process.kill()
        self._process.join()


def run(*words, code=0, **options):
    return Command(*words, **options).wait(code)


def until(condition):
    """The first true value of `condition()`."""
    deadline = time.monotonic() + PATIENCE
    while not (value := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.01)
    return value


def free_port():
    """Below the range that the system hands out, so that it stays free while its server restarts."""
    while True:
        port = random.SystemRandom().randrange(15000, 32000)
        try:
            socket.create_server(("127.0.0.1", port)).close()
        except OSError:
            continue
        return port


def _become(words, cwd, env, out, err):
    multiprocessing.current_process().daemon = False  # `rehearse` has children of its own.
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A shell's background job inherits it ignored.
    signal.signal(signal.SIGHUP, signal.SIG_IGN if words[0] == "nohup" else signal.SIG_DFL)
    words = words[words[0] == "nohup" :]
    os.chdir(cwd)
    os.environ.update(env)
    for descriptor, path in ((1, out), (2, err)):
        os.dup2(os.open(path, os.O_WRONLY | os.O_APPEND), descriptor)
    sys.argv = words
    main = importlib.import_module(_ENTRY_POINTS[words[0]]).main
    main()
