"""A PostgreSQL server of one's own, on loopback, for the benchmark and the tests."""

import contextlib
import glob
import os
import shutil
import socket
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

PASSWORD = "p@ss w0rd/of the database"
EVENTS_TABLE = """
CREATE TABLE events AS
SELECT 'Product Viewed' AS event_type, 'customer-' || n %% 20000 AS user_id,
  md5((n %% 20000)::text) AS device_id, timestamptz '2024-01-01Z' + n * interval '1 s' AS time,
  'iOS' AS platform, 'SKU-' || n %% 1000 AS sku, (n %% 9000 / 100.0)::numeric(8, 2) AS unit_price
FROM generate_series(1, %s) AS n
"""


@contextlib.contextmanager
def postgres_server() -> Iterator[int]:
    """Gives its port. The user is `sync`, and the database `postgres`."""
    found = [*sorted(glob.glob("/usr/lib/postgresql/*/bin/initdb")), shutil.which("initdb")]
    programs = Path(next(filter(None, found), "initdb")).parent
    user = "nobody" if os.geteuid() == 0 else None  # It refuses to run as root.
    with socket.create_server(("127.0.0.1", 0)) as listener:
        port: int = listener.getsockname()[1]
    with tempfile.TemporaryDirectory(prefix="ampfill-postgres-") as folder:
        Path(folder, "password").write_text(PASSWORD)
        if user:
            shutil.chown(folder, user)

        def run(program: str, *arguments: str) -> None:
            command = [str(programs / program), "-D", "data", *arguments]
            subprocess.run(command, cwd=folder, user=user, check=True, stdout=subprocess.DEVNULL)

        run(
            "initdb",
            "-U",
            "sync",
            "-A",
            "scram-sha-256",
            "--pwfile",
            "password",
            "-E",
            "UTF8",
            "-N",
        )
        options = f"-p {port} -c listen_addresses=127.0.0.1 -k {folder} -c fsync=off"
        run("pg_ctl", "-w", "-l", "log", "-o", options, "start")
        try:
            yield port
        finally:
            run("pg_ctl", "-m", "immediate", "stop")
