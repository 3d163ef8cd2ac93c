"""--sample, `hash: sha256`, and the warning about email addresses."""

import hashlib
import json

import pytest

from ampfill.transforms.core.errors import UsageError
from ampfill.transforms.events.mapping.python.syntax import id_paths_in
from ampfill.transforms.read.files.input import FileInput
from tests.support import T0, Mapped, ampfill, numbers, row, rows, send, write, write_jsonl

BASE = "event_type: event_type\ntime: time\n"
EMAIL = "ann.lee+x@example.co.uk"


def sha256(text):
    return hashlib.sha256(text.encode()).hexdigest()


def devices_of(events):
    return {event["device_id"] for event in events}


def test_a_sample_is_whole_devices_and_always_the_same_ones():
    given = rows(20_000, devices=10_000)
    one, ten = (Mapped(given, sample=share) for share in (0.01, 0.1))
    assert len(one.events) == 2 * len(devices_of(one.events))
    assert one.tally.filtered == 20_000 - len(one.events)
    assert devices_of(one.events) < devices_of(ten.events)
    assert 900 < len(devices_of(ten.events)) < 1_100
    # Pinned: a later release must choose the same.
    assert sorted(devices_of(one.events))[:3] == ["device-00237", "device-00290", "device-00584"]


def test_a_sample_goes_by_the_user_where_there_is_no_device_and_by_the_id_as_sent():
    plain = Mapped([row(n, device_id=str(10_000 + n)) for n in range(400)], sample=0.25)
    for ids in (
        lambda n: {"device_id": 10_000.0 + n, "user_id": "someone"},
        lambda n: {"device_id": "null", "user_id": 10_000 + n},
        lambda n: {"device_id": None, "user_id": f" {10_000 + n}"},
    ):
        other = Mapped([row(n, **ids(n)) for n in range(400)], sample=0.25)
        assert numbers(other.events) == numbers(plain.events)
    assert Mapped([row(0, device_id=None)], sample=0.0001).reasons == ["missing_id"]


def test_a_wider_run_sends_only_the_rest(sandbox):
    path = write_jsonl("f", rows(2_000, devices=500))
    first = send(sandbox, path, "--sample", "5%")
    assert "To send the rest" in first.text
    sent = first.summary["delivered"]
    assert 0 < sent < 200
    send(sandbox, path, "--sample", "2.5%").expect(rows_read=0)
    send(sandbox, path, "--sample", "20%").expect(already_sent=sent)
    send(sandbox, path).expect(filtered=0)
    send(sandbox, path, "--sample", "100%").expect(rows_read=0)
    assert numbers(sandbox.events) == list(range(2_000))


def test_a_replay_stays_in_its_runs_sample(sandbox):
    path = write_jsonl("f", rows(200, time="01/02/2024"))
    mapping = write(
        "m.yaml", "event_type: event_type\ndevice_id: device_id\ntime: {column: time, unit: s}"
    )
    send(sandbox, path, "--mapping", mapping, "--sample", "30%").expect(delivered=0)
    write(
        "m.yaml",
        "event_type: event_type\ndevice_id: device_id\ntime: {column: time, format: '%d/%m/%Y'}",
    )
    ampfill("replay", "--input", "ampfill-output")
    assert devices_of(sandbox.events) == devices_of(Mapped(rows(200), sample=0.3).events)


@pytest.mark.parametrize("share", ["1", "0.5", "0%", "101%", "-1%", "%", "nan%", "1,5%"])
def test_a_share_needs_its_percent_sign(share):
    run = ampfill("check", "--input", write_jsonl("f", rows(1)), f"--sample={share}")
    assert run.code == 2
    assert "like 1%" in run.text


def test_hash_gives_the_digest_of_the_trimmed_text():
    mapping = BASE + "user_id: {column: who, hash: sha256}\ndevice_id: device_id\n"
    mapping += "event_properties: {rest: true, fields: {contact: {column: email, hash: sha256}}}"
    given = [
        row(0, who=" Ann@Example.com\t", email=f" {EMAIL} "),
        row(1, who=17850.0, email=5),
        row(2, who="null", email=" "),
    ]
    mapped = Mapped(given, yaml=mapping)
    assert [(one.get("user_id"), one["event_properties"]) for one in mapped.events] == [
        (sha256("Ann@Example.com"), {"n": 0, "contact": sha256(EMAIL)}),
        (sha256("17850"), {"n": 1, "contact": sha256("5")}),
        (None, {"n": 2}),
    ]
    assert mapped.warnings == {"placeholder_id": 1}
    assert not mapped.tally.personal_fields
    assert "Ann" not in json.dumps(mapped.tally.samples)
    assert Mapped([row(0, who="1.2E+15")], yaml=mapping).reasons == ["rounded_id"]


@pytest.mark.parametrize(
    "rule",
    [
        "user_id: {column: a, hash: md5}",
        "user_id: a\nrevenue: {column: a, hash: sha256}",
        "user_id: a\nevent_properties: {column: a, hash: sha256}",
    ],
)
def test_a_hash_that_cannot_work_is_refused(rule):
    with pytest.raises(UsageError, match="hash"):
        Mapped(rows(1), yaml=BASE + rule)


def test_hashing_an_id_that_was_sent_plain_is_a_change_of_mapping(sandbox):
    path, plain = write_jsonl("f", rows(3)), BASE + "user_id: {column: device_id}"
    send(sandbox, path, "--mapping", write("m.yaml", plain)).expect(delivered=3)
    hashed = write("m.yaml", plain.replace("}", ", hash: sha256}"))
    assert send(sandbox, path, "--mapping", hashed).code == 2


def test_personal_data_is_named_and_not_repeated():
    given = {
        "user_id": EMAIL,
        "page": "https://x.test/?to=ann.lee%2Bx%40example.co.uk&a=1",
        "redirect": "https://x.test/?next=%2F%3Fto%3Dann.lee%2540example.co.uk",
        "order": {"lines": [{"note": f"Ask {EMAIL}."}]},
        "user_properties": {"$set": {"contact": EMAIL, EMAIL: True}},
        "groups": {"team": [EMAIL]},
        "logo": "https://x.test/logo@2x.png",
        "profile": "https://medium.com/@ann.lee",
        "script": "https://cdn.test/react@18.2.0/index.js",
        "offer": "100%40 or 5 @ 4.99",
    }
    path = write_jsonl(
        "f", [*rows(50), row(50, **given, event_type="E"), row(51, user_id=EMAIL, time=EMAIL)]
    )
    run = ampfill("check", "--input", path, "--accept", "email_column")
    assert run.summary["warning_examples"]["personal_data"].split(", ") == [
        *("event_properties.order", "event_properties.page", "event_properties.redirect"),
        *("groups.team", "user_id", "user_properties.(email)", "user_properties.contact"),
    ]
    assert run.summary["warnings_by_kind"]["personal_data"] == 7
    for text in (
        run.text,
        *((run.folder / n).read_text() for n in ("summary.json", "report.html")),
    ):
        assert "example.co.uk" not in text
    assert EMAIL in json.dumps(run.events)


@pytest.mark.parametrize(
    ("code", "paths"),
    [
        ('return {"user_id": r["a"], "time": r["t"]}', {"a"}),
        ('u = r["u"]\n return dict(device_id=f(u.get("id", "")))', {"u.id"}),
        ('e = {}\n e["user_id"] = str(r["a"]).lower()\n return e', {"a"}),
        ("return {'user_id': f\"{r['tenant']}:{r['id']}\"}", set()),
        ('a = a\n return {"user_id": a}', set()),
    ],
)
def test_the_columns_of_a_python_mappings_ids(code, paths):
    assert id_paths_in(f"def to_events(r):\n {code}") == paths


def test_check_says_when_an_hour_will_be_too_large_for_the_export_api(monkeypatch):
    monkeypatch.setattr(FileInput, "estimated_rows", lambda self: 30_000_000)
    path = write_jsonl("f", [row(n, devices=3_000, time=T0) for n in range(3_000)])

    def warnings(*flags):
        return ampfill("check", "--input", path, *flags).summary["warnings_by_kind"]

    assert "needs_bucket_export" in warnings("--limit", 3_000)
    assert not warnings("--limit", 3_000, "--max_rate", 4_000)
    assert not warnings()
