import base64
import contextlib
import socket
import subprocess
import sys
import uuid
from pathlib import Path

import pytest
import requests

from tests.support import KEY, wait_until

BIN = Path(sys.executable).parent


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


@contextlib.contextmanager
def server(*command, **options):
    """Runs a command that listens on the port put in place of PORT, and gives its URL."""
    port = free_port()

    def is_up():
        assert process.poll() is None, f"{command[0]} ended"
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    arguments = [str(port if part == "PORT" else part) for part in command]
    with subprocess.Popen(
        arguments, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, **options
    ) as process:
        try:
            wait_until(is_up)
            yield f"http://127.0.0.1:{port}"
        finally:
            process.kill()


@pytest.fixture(scope="module")
def gcs_url(tmp_path_factory):
    command = (
        BIN / "gcp-storage-emulator",
        "start",
        "--host",
        "127.0.0.1",
        "--port",
        "PORT",
        "--in-memory",
    )
    with server(*command, cwd=tmp_path_factory.mktemp("gcs")) as url:
        yield url


@pytest.fixture
def bucket(gcs_url, monkeypatch):
    from google.cloud import storage

    monkeypatch.setenv("STORAGE_EMULATOR_HOST", gcs_url)
    made = storage.Client("test-project").create_bucket(f"b{uuid.uuid4().hex[:12]}")
    made.url = f"gs://{made.name}"
    return made


@pytest.fixture
def secret(monkeypatch):
    """The name of a secret that holds the key, which is then nowhere else."""
    with server(BIN / "drongo", "server", "--host", "127.0.0.1", "--port", "PORT") as url:
        secrets = f"{url}/v1/projects/test-project/secrets"
        created = {"replication": {"automatic": {}}}
        requests.post(f"{secrets}?secretId=amplitude", json=created, timeout=30).raise_for_status()
        payload = {"payload": {"data": base64.b64encode(f"{KEY}\n".encode()).decode()}}
        requests.post(
            f"{secrets}/amplitude:addVersion", json=payload, timeout=30
        ).raise_for_status()
        monkeypatch.setenv("SECRET_MANAGER_EMULATOR_HOST", url)
        monkeypatch.delenv("AMPLITUDE_API_KEY")
        yield "projects/test-project/secrets/amplitude/versions/latest"


@pytest.fixture(scope="module")
def s3_url():
    with server(BIN / "moto_server", "--host", "127.0.0.1", "--port", "PORT") as url:
        yield url


@pytest.fixture
def s3(s3_url, monkeypatch):
    """A client, with the name of a new bucket."""
    import boto3

    made_up = {
        "ACCESS_KEY_ID": "made-up",
        "SECRET_ACCESS_KEY": "made-up-secret",
        "DEFAULT_REGION": "us-east-1",
    }
    for name, value in (
        made_up | {"ENDPOINT_URL": s3_url, "EC2_METADATA_DISABLED": "true"}
    ).items():
        monkeypatch.setenv(f"AWS_{name}", value)
    client = boto3.session.Session().client("s3")
    client.bucket = f"b{uuid.uuid4().hex[:12]}"
    client.create_bucket(Bucket=client.bucket)
    return client
