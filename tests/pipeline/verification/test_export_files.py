"""`verify --export`: the files of Amplitude's S3 or GCS export."""

import gzip
import json
import shutil
from pathlib import Path

import pytest
import requests

from ampfill.pipeline.verification import scanner
from ampfill.pipeline.verification.digester import Digester, Stripe
from tests.pipeline.verification.support import findings, send_losing, verify
from tests.support import ampfill, numbers, rows, send, write, write_jsonl

HOUR = "bucket/1/1_2030-03-01_10"


@pytest.fixture
def exported(sandbox, clock, monkeypatch):
    """Three files of one hour, which lack two events."""
    send_losing(sandbox, range(2_500), lost=[7, 2_400])
    clock.wait(hours=4)
    requests.post(f"{sandbox.url}/bucket_export", timeout=30).raise_for_status()
    monkeypatch.delenv("AMPLITUDE_SECRET_KEY")


def from_files(*flags, path="bucket"):
    return ampfill("verify", "--export", path, *flags)


@pytest.mark.parametrize("processes", [0, 2, 5])
def test_lost_events_are_repaired_with_no_key(exported, sandbox, monkeypatch, processes):
    monkeypatch.setattr(scanner, "_BYTES_FOR_HELPERS", 0)
    monkeypatch.setattr(scanner, "_CHUNK_BYTES", 5_000)
    write("bucket/-77/-77_2030-03-01_10.json.gz", gzip.compress(b'{"merged_amplitude_id": 1}\n'))
    with monkeypatch.context() as keyless:
        keyless.delenv("AMPLITUDE_API_KEY")
        run = from_files("--repair", "--processes", processes)
    assert findings(run, "found", "duplicated", "missing", "repaired") == (3, 2_498, 0, 2, 2)
    send(sandbox, "in").expect(delivered=2)
    assert numbers(sandbox.events) == list(range(2_500))
    assert sandbox.hours_asked == []


def test_from_buckets(exported, bucket, s3):
    for path in Path("bucket/1").iterdir():
        bucket.blob(f"events/1/{path.name}").upload_from_string(path.read_bytes())
        s3.put_object(Bucket=s3.bucket, Key=f"1/{path.name}", Body=path.read_bytes())
    for path in (f"{bucket.url}/events", f"s3://{s3.bucket}"):
        Path("ampfill-output/ledger/verified.msgpack").unlink(missing_ok=True)
        run = from_files(path=path)
        assert findings(run, "found", "missing") == (3, 2_498, 2), run.text


def cut(path):
    write(path, Path(path).read_bytes()[:-200])


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda: Path(f"{HOUR}_complete").unlink(), "No `complete` marker"),
        (lambda: Path(f"{HOUR}_complete").rename(f"{HOUR}_incomplete"), "No `complete` marker"),
        (lambda: Path(f"{HOUR}#1.json.gz").unlink(), "have a gap"),
        (lambda: Path(f"{HOUR}#2.json.gz").rename(f"{HOUR}#2.json.gz.part"), "being copied"),
        (lambda: cut(f"{HOUR}#2.json.gz"), "#2.json.gz cannot be read whole: it is cut short"),
        (lambda: write(f"{HOUR}#2.json.gz", b""), "it has no bytes"),
        (lambda: write(f"{HOUR}#2.json.gz", gzip.compress(b"<Error>\n")), "not a JSON object"),
        (lambda: [path.unlink() for path in Path().glob(f"{HOUR}*")], "no file for this hour"),
    ],
)
def test_no_repair_without_evidence_that_an_hour_is_whole(exported, sandbox, spoil, cause):
    spoil()
    run = from_files("--repair")
    assert findings(run, "missing", "repaired") == (1, 0, 0)
    assert cause in run.summary["verify"]["unverified_hours"]["2030-03-01T10"]
    # The files arrive, and the same command sees them.
    shutil.rmtree("bucket")
    sandbox.export_to_bucket()
    assert findings(from_files(), "found", "missing", "unverified") == (3, 2_498, 2, 0)


def test_the_user_vouches_where_there_are_no_markers(exported):
    for marker in Path("bucket").glob("*/*_complete"):
        marker.unlink()
    assert findings(from_files(), "found", "unverified") == (1, 2_498, 2)
    assert findings(from_files("--export_complete"), "missing") == (3, 2)
    assert findings(from_files("--repair"), "unverified", "repaired") == (1, 2, 0)
    assert findings(from_files("--export_complete", "--repair"), "repaired") == (3, 2)


def test_another_projects_files_repair_nothing(exported, sandbox):
    others = [
        {"$insert_id": f"id-{n}", "device_id": "d", "event_type": "Clicked"} for n in range(9)
    ]
    write_jsonl("other/2_2030-03-01_10#0.json", others)
    write("other/2_2030-03-01_10_complete", "")
    run = from_files("--repair", path="other")
    assert findings(run, "unverified", "repaired") == (1, 2_500, 0)
    assert "another project's" in run.text
    assert "several projects: 1, 2" in from_files(path=".").text
    assert findings(from_files(path="in"), "unverified") == (1, 2_500)
    assert "does not exist" in from_files(path="nowhere").text
    assert ampfill("verify", "--export_complete").code == 2


def test_a_type_that_a_filter_keeps_from_the_files_is_not_repaired(sandbox, clock):
    write_jsonl("in/filtered", rows(5, start=100, event_type="Filtered"))
    send_losing(sandbox, range(5))
    clock.wait(hours=4)
    sandbox.export_to_bucket()
    lines = gzip.decompress(Path(f"{HOUR}#0.json.gz").read_bytes()).splitlines(keepends=True)
    write(f"{HOUR}#0.json.gz", gzip.compress(b"".join(x for x in lines if b"Filtered" not in x)))
    assert findings(from_files("--repair"), "not_shown", "repaired") == (3, 5, 0)
    assert findings(verify(sandbox), "found", "not_shown") == (0, 10, 0)


@pytest.mark.parametrize("stripes", [1, 3])
@pytest.mark.parametrize("chunk", [7, 100_000, 10**8])
def test_each_line_is_digested_once_however_its_file_is_cut(stripes, chunk):
    lines = [
        json.dumps(
            {"$insert_id": f"id-{n}", "device_id": "d", "pad": " " * 40_000, "x": float(n or "nan")}
        )
        for n in range(90)
    ]
    text = "\r\n".join(lines).encode()
    data = gzip.compress(text[:1_500_000]) + gzip.compress(b"") + gzip.compress(text[1_500_000:])
    results = []
    for number in range(stripes):
        digester = Digester(has_keys=False)
        digester(Stripe(number, stripes))
        results += [digester(data[at : at + chunk]) for at in range(0, len(data), chunk)]
        results.append(digester(b""))
    assert {result.fault for result in results} == {""}
    digests = b"".join(result.digests for result in results)
    assert len({digests[at : at + 16] for at in range(0, len(digests), 16)}) == 90
    assert sum(result.events for result in results) == 90
