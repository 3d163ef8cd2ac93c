import gzip
import json

from tests.support import ampfill, jsonl, numbers, row, rows, send, write_jsonl
from tests.transforms.read.formats.test_formats import avro, parquet

MAPPING = "event_type: event_type\ndevice_id: device_id\ntime: time\nevent_properties: {rest: true}"


def summaries(bucket):
    blobs = [blob for blob in bucket.list_blobs() if blob.name.endswith("summary.json")]
    return [json.loads(blob.download_as_bytes()) for blob in sorted(blobs, key=lambda b: b.name)]


def test_gcs_to_gcs_then_an_incremental_run_and_a_replay(sandbox, bucket):
    files = {
        "in/a": jsonl([*rows(100), row(400, device_id="abc")]),
        "in/b": avro(rows(100, start=100), sync_interval=500),
        "in/c": parquet(rows(100, start=200), row_group_size=20),
        "in/_SUCCESS": "",
        "in-but-not-inside": jsonl(rows(1, start=999)),
        "m.yaml": MAPPING,
    }
    for name, content in files.items():
        bucket.blob(name).upload_from_string(content)
    flags = (
        "--output",
        f"{bucket.url}/out",
        "--mapping",
        f"{bucket.url}/m.yaml",
        "--range_bytes",
        2_000,
    )
    assert send(sandbox, f"{bucket.url}/in", *flags).code == 3
    assert numbers(sandbox.events) == list(range(300))

    encoded = bucket.blob("in/d")
    encoded.content_encoding = "gzip"
    encoded.upload_from_string(
        gzip.compress(jsonl(rows(150, start=250)).encode()), "application/json"
    )
    assert send(sandbox, f"{bucket.url}/in/*", *flags).code == 0
    first, second = summaries(bucket)
    assert [second[name] for name in ("rows_read", "delivered", "already_sent")] == [150, 100, 50]

    run = f"out/runs/{first['run_id']}"
    assert sorted(blob.name.removeprefix(run) for blob in bucket.list_blobs(prefix=run)) == [
        "/dead_letters/part-00000.jsonl",
        "/report.html",
        "/run.json",
        "/summary.json",
    ]
    assert ampfill("replay", "--input", f"{bucket.url}/{run}", "--min_id_length", 3).code == 0
    assert numbers(sandbox.events) == list(range(401))


def test_a_missing_bucket_or_credential_gives_a_short_message(sandbox, bucket, monkeypatch):
    for run in (
        send(sandbox, "gs://no-such/in"),
        send(sandbox, write_jsonl("f", rows(1)), "--output", "gs://no-such/o"),
    ):
        assert run.code == 2, run.text
        assert "does not exist" in run.text, run.text
    monkeypatch.delenv("STORAGE_EMULATOR_HOST")
    monkeypatch.setenv("AMPFILL_TEST_NO_CREDENTIALS", "1")
    run = send(sandbox, "gs://no-such/in")
    assert run.code == 2
    assert "gcloud auth" in run.text


def test_the_key_comes_from_secret_manager(sandbox, secret):
    assert send(sandbox, write_jsonl("f", rows(3)), "--api_key_secret", secret).code == 0
    assert len(sandbox.events) == 3
    run = send(sandbox, "f", "--api_key_secret", secret.replace("amplitude", "other"))
    assert run.code == 2
    assert "secretAccessor" in run.text
