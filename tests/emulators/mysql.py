"""A MySQL server of one's own, on loopback, whose clock is nine hours ahead of UTC."""

import contextlib
import getpass
import os
import shutil
import subprocess
import tempfile

import pymysql

from tests.emulators.fixtures import server
from tests.support import ROOT, wait_until


@contextlib.contextmanager
def mysql_server(zone="JST-9"):
    """Gives its port. `root` has no password."""
    program = shutil.which("mysqld", path=f"{ROOT}/.mysql/bin{os.pathsep}{os.environ['PATH']}")
    assert program, "These tests need mysqld, on PATH or in .mysql/bin."
    with tempfile.TemporaryDirectory(prefix="ampfill-mysql-") as folder:
        command = [
            program,
            "--no-defaults",
            f"--datadir={folder}/data",
            f"--user={getpass.getuser()}",
        ]
        subprocess.run([*command, "--initialize-insecure"], check=True, capture_output=True)
        command += ["--bind-address=127.0.0.1", "--mysqlx=OFF", f"--socket={folder}/socket"]
        with server(
            *command, "--skip-log-bin", "--port", "PORT", env=os.environ | {"TZ": zone}
        ) as url:
            port = int(url.rpartition(":")[2])
            wait_until(lambda: _make_database(port))
            yield port


def _make_database(port):
    with (
        contextlib.suppress(pymysql.OperationalError),
        pymysql.connect(host="127.0.0.1", port=port, user="root") as connection,
    ):
        return connection.cursor().execute("CREATE DATABASE shop")
