"""A real PostgreSQL of the test's own, on loopback. Import the fixture `postgres` into a conftest.py or a test file."""

import os
import shutil
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

import pytest

from tests.federation.processes import free_port

USER, PASSWORD = "steward7", "open:sesame/42%"


class Postgres:
    """`url` lacks the password, which `password_file` holds. Its user may write, so only fedinla prevents that."""

    def __init__(self, binaries, folder):
        self._binaries, self._folder = binaries, folder
        self._account = "nobody" if os.geteuid() == 0 else None  # PostgreSQL refuses to run as root
        self.port = free_port()
        self.url = f"postgresql://{USER}@127.0.0.1:{self.port}/postgres"
        self.password_file = folder / "password"
        self.password_file.write_text(f"{PASSWORD}\n")
        if self._account:
            for path in (folder, self.password_file):
                shutil.chown(path, self._account)
        self._run("initdb", "--no-sync", "--no-locale", "-EUTF8", "-Ascram-sha-256", f"-U{USER}", "--pwfile=password")

    def start(self):
        options = f"-p {self.port} -h 127.0.0.1 -k '' -F -c shared_buffers=8MB"
        self._run("pg_ctl", "start", "--wait", "--log=log", "-o", options)

    def stop(self):
        if (self._folder / "data" / "postmaster.pid").exists():
            self._run("pg_ctl", "stop", "--wait", "--mode=fast")

    @contextmanager
    def stopped(self):
        self.stop()
        try:
            yield
        finally:
            self.start()

    def connect(self):
        import psycopg

        return psycopg.connect(self.url, password=PASSWORD, autocommit=True)

    def execute(self, sql):
        """The rows, if it returns any."""
        with self.connect() as connection:
            cursor = connection.execute(sql)
            return cursor.fetchall() if cursor.description else None

    def load(self, table, frame):
        """Replaces the table by a data frame's rows."""
        types = {"i": "bigint", "f": "float8", "b": "boolean", "M": "timestamp"}
        columns = ", ".join(f'"{name}" {types.get(dtype.kind, "text")}' for name, dtype in frame.dtypes.items())
        with self.connect() as connection:
            connection.execute(f"DROP TABLE IF EXISTS {table}; CREATE TABLE {table} ({columns})")
            with connection.cursor().copy(f"COPY {table} FROM STDIN (FORMAT csv)") as copy:
                copy.write(frame.to_csv(header=False, index=False))

    def data_set(self, name, query):
        """Its table in site.toml."""
        return f"[data.{name}]\nurl = '{self.url}'\npassword_file = '{self.password_file}'\nquery = '''{query}'''\n"

    def _run(self, program, *arguments):
        command, variables = [self._binaries / program, *arguments], {"PGDATA": str(self._folder / "data")}
        done = subprocess.run(command, cwd=self._folder, env=variables, user=self._account, capture_output=True)
        assert done.returncode == 0, done


@pytest.fixture(scope="session")
def postgres():
    pytest.importorskip("psycopg")
    found = shutil.which("initdb") or max(Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None)
    if not found:
        pytest.skip("PostgreSQL is not installed")
    # Not under pytest's own folder, which an unprivileged user may not enter.
    with tempfile.TemporaryDirectory(prefix="postgres-") as folder:
        server = Postgres(Path(found).resolve().parent, Path(folder))
        try:
            server.start()
            yield server
        finally:
            server.stop()
