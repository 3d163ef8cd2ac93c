"""Overlapping exports that differ. The sandbox drops no duplicates here."""

import shutil
import subprocess
import threading
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from xxhash import xxh3_128_hexdigest

from ampfill.transforms.runtime import spill
from tests.support import (
    AMPFILL,
    T0,
    Mapped,
    ampfill,
    numbers,
    row,
    rows,
    send,
    status,
    wait_until,
    with_workers,
    write,
    write_jsonl,
)

MAPPING = "event_type: event_type\ndevice_id: device_id\ntime: time\n"
REST = "event_properties: {rest: true}\n"
DAY = 86_400_000


def mapped(text):
    return "--mapping", write("m.yaml", text)


def line_items(*ns):
    return [row(0, n=n) for n in ns]


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ({}, {"added": "x"}),
        ({"plan": "free"}, {"plan": "pro"}),
        ({"_airbyte_raw_id": "a"}, {"_airbyte_raw_id": "b"}),
    ],
)
def test_a_changed_row_is_held(sandbox, before, after):
    write_jsonl("in/1", rows(300, **before))
    send(sandbox, "in")
    write_jsonl("in/2", rows(300, start=100, **after))
    ampfill("check", "--input", "in").expect(delivered=100, dead_letters=200)
    run = send(sandbox, "in")
    run.expect(exit_code=3, delivered=100, dead_letters_by_reason={"changed_since_sent": 200})
    assert numbers(sandbox.events) == list(range(400))


def test_a_dated_folder_or_another_format_doubles_nothing(sandbox):
    write_jsonl("in/run=1/a", [one | {"n": str(one["n"])} for one in rows(30)])
    send(sandbox, "in")
    Path("in/run=2").mkdir()
    pq.write_table(pa.Table.from_pylist(rows(30, start=10)), "in/run=2/a.parquet")
    send(sandbox, "in").expect(delivered=10, dead_letters=20)


def test_a_half_written_last_row_is_not_sent_again_whole(sandbox):
    start = f"event_type,user_id,time,revenue\nBought,user-1,{T0},12"
    send(sandbox, write("a.csv", start))
    send(sandbox, write("a.csv", start + "9.99\n")).expect(delivered=0, dead_letters=1)


def test_files_that_are_being_copied_are_skipped(sandbox):
    for name in ("a._COPYING_", "a.tmp", "a.csv.part", "a.inprogress", "a_.gstmp", "a.jsonl"):
        write_jsonl(f"in/{name}", [row(len(name))])
    run = send(sandbox, "in")
    assert (run.summary["files"]["skipped"], run.summary["delivered"]) == (5, 1)


def test_held_rows_stay_held_until_they_are_released_or_skipped(sandbox):
    send(sandbox, write_jsonl("in/1", rows(4)))
    held = send(sandbox, write_jsonl("in/2", rows(4, plan="pro")))
    shutil.copytree("in", "both")
    send(sandbox, "both").expect(delivered=0, already_sent=4, dead_letters=4)
    assert status()["open_dead_letters"] == {"changed_since_sent": 4}
    skipped = send(sandbox, shutil.copy("in/2", "copy"), "--changed_rows", "skip")
    skipped.expect(exit_code=0, already_sent=4, warnings_by_kind={"changed_rows_skipped": 4})
    ampfill("replay", "--input", held.folder).expect(delivered=0, dead_letters=4)
    ampfill("replay", "--input", "ampfill-output", "--changed_rows", "send").expect(delivered=4)
    assert (status()["open_dead_letters"], status()["events_sent"]) == ({}, 8)
    send(sandbox, shutil.copy("in/2", "again")).expect(already_sent=4)


@pytest.mark.parametrize("later", [(0, 1, 2), (2, 1, 0)])
@with_workers
def test_line_items_follow_the_first_of_them(sandbox, later, flags):
    send(sandbox, write_jsonl("a", line_items(0, 1)), "--limit", 1)
    send(sandbox, write_jsonl("a", line_items(*later)), *flags).expect(exit_code=0, delivered=2)


def test_a_refused_line_item_is_replayed_unless_a_later_version_went(sandbox):
    sandbox.settings.reject = "poison"
    first = [*line_items(0), row(0, n=1, note="poison"), row(5, note="poison")]
    send(sandbox, write_jsonl("in/1", first)).expect(delivered=1, dead_letters=2)
    send(sandbox, write_jsonl("in/2", [row(5, note="mended")])).expect(delivered=1)
    sandbox.settings.reject = None
    ampfill("replay", "--input", "ampfill-output").expect(delivered=1, dead_letters=1)
    assert numbers(sandbox.events) == [0, 1, 5]


def test_two_versions_that_are_both_new_are_held_and_line_items_are_not(sandbox):
    write_jsonl("in/1", [row(1), *line_items(7)])
    write_jsonl("in/2", [row(1, plan="pro"), *line_items(7, 8)])
    run = send(sandbox, "in")
    run.expect(delivered=3, merged=1, dead_letters_by_reason={"conflicting_versions": 1})
    assert "`key`" in run.text


def test_repeats_in_one_run_go_once_however_many_there_are(sandbox, monkeypatch):
    monkeypatch.setattr(spill, "_HELD_BYTES", 50_000)
    monkeypatch.setattr(spill.Shuffle.by_slots, "__defaults__", (300,))
    write_jsonl("a", rows(3_000) + rows(2_000, start=2_000))
    send(sandbox, "a").expect(delivered=4_000, merged=1_000, already_sent=0)
    assert numbers(sandbox.events) == list(range(4_000))


def test_a_key_alone_identifies_a_row(sandbox):
    keyed = mapped(MAPPING + REST + "key: [n]")
    send(sandbox, write_jsonl("a", rows(20)), *keyed)
    moved = [row(n, n=f"{n}.0", time=T0 + 9 * DAY, device_id="elsewhere") for n in range(10, 30)]
    run = send(sandbox, write_jsonl("b", [*moved, row(n=None)]), *keyed, "--direct_num_workers", 2)
    run.expect(delivered=10, already_sent=10, dead_letters_by_reason={"missing_key": 1})
    assert not sandbox.overlaps


def test_of_rows_that_share_a_key_the_first_is_sent(sandbox):
    given = [row(n, order=n % 3) for n in range(60)]
    run = send(sandbox, write_jsonl("a", given), *mapped(MAPPING + REST + "key: [order]"))
    run.expect(delivered=3, dead_letters_by_reason={"shared_key": 57})
    assert numbers(sandbox.events) == [0, 1, 2]


def test_a_keys_id_is_permanent_and_the_same_in_every_format():
    def ids(*values):
        given = [row(at=value) for value in values]
        return {e["insert_id"] for e in Mapped(given, yaml=MAPPING + "key: [at]").events}

    assert ids("A-1") == {xxh3_128_hexdigest(b'[["A-1"],0]\nClicked')}
    assert len(ids("2024-01-01 10:00:00.50 UTC", "2024-01-01T10:00:00.500000+00:00")) == 1
    assert len(ids(7, 7.0, "7", " 7 ")) == 1
    twins = "key = ['n']\ndef to_events(row):\n  row.pop('n')\n  return [row, dict(row)]"
    assert len({event["insert_id"] for event in Mapped([row()], python=twins).events}) == 2


def test_adding_a_key_doubles_nothing(sandbox):
    send(sandbox, write_jsonl("a", rows(5)), *mapped(MAPPING + REST))
    flags = (*mapped(MAPPING + REST + "key: [n]"), "--changed_rows", "skip")
    assert "key" in send(sandbox, write_jsonl("b", rows(8)), *flags).text
    send(sandbox, "b", *flags, "--allow_mapping_change").expect(delivered=3, already_sent=5)


@pytest.mark.parametrize("later", [0, 3 * DAY])
@pytest.mark.parametrize("together", [False, True])
def test_a_reused_insert_id_is_a_dead_letter(sandbox, later, together):
    own_id = mapped(MAPPING + "insert_id: n")
    write_jsonl("in/orders", rows(40, start=1))
    if not together:
        send(sandbox, "in", *own_id)
    write_jsonl("in/refunds", rows(40, start=1, event_type="Refunded", time=T0 + later))
    run = send(sandbox, "in", *own_id)
    run.expect(exit_code=3, dead_letters_by_reason={"insert_id_reused": 40})
    assert "key: [" in run.letters[0]["message"]
    assert status()["open_dead_letters"] == {"insert_id_reused": 40}
    send(sandbox, shutil.copy("in/orders", "copy"), *own_id).expect(already_sent=40)


@pytest.mark.parametrize("edit", ["platform: {value: Web}", "user_properties: {fields: [n]}"])
def test_adding_a_property_needs_no_flag_and_resends_nothing(sandbox, edit):
    write_jsonl("in/1", rows(5))
    send(sandbox, "in", *mapped(MAPPING))
    write_jsonl("in/2", rows(5, start=5))
    edited = MAPPING.replace("time: time", "time: {column: time, optional: true}") + edit
    send(sandbox, "in", *mapped(edited)).expect(exit_code=0, rows_read=5, delivered=5)
    assert edit.partition(":")[0] in sandbox.events[-1]


def test_a_python_mapping_may_gain_a_property(sandbox):
    code = "def to_events(r): return {'event_type': 'a', 'device_id': r['%s'], 'time': 2e9/2, %s}"
    path = write_jsonl("a", rows(5, other="another-device"))
    send(sandbox, path, "--mapping", write("m.py", code % ("device_id", "")))
    write("m.py", code % ("device_id", "'platform': 'Web'"))
    send(sandbox, path, "--mapping", "m.py").expect(exit_code=0, rows_read=0)
    assert send(sandbox, path, "--mapping", write("m.py", code % ("other", ""))).code == 2


@pytest.mark.parametrize("path", ["in", "in/{}"])
def test_changing_an_id_rule_stops_the_run_for_a_new_file_too(sandbox, path):
    first = "event_type: event_type\nuser_id: device_id\ntime: time\ninsert_id: n\n"
    write_jsonl("in/1", rows(5, start=1))
    send(sandbox, path.format(1), *mapped(first))
    Path("in/1").unlink()
    write_jsonl("in/2", rows(6, start=1))
    run = send(sandbox, path.format(2), *mapped(first + "device_id: {value: one-device}"))
    assert (run.code, len(sandbox.events)) == (2, 5)
    assert "were sent: device_id." in run.text
    allowed = send(sandbox, path.format(2), "--mapping", "m.yaml", "--allow_mapping_change")
    assert "--allow_mapping_change" not in allowed.text


def test_a_replay_under_another_zone_is_refused_and_a_replayed_row_is_not_mapped_again(sandbox):
    text = "event,timestamp,user_id\na,2024-01-01 10:00,abc\na,2024-01-01 10:00,abcde\n"
    replay = ("replay", "--input", send(sandbox, write("f.csv", text)).folder, "--min_id_length", 3)
    assert ampfill(*replay, "--timezone", "Asia/Tokyo").code == 2
    ampfill(*replay).expect(delivered=1)
    ampfill(*replay, "--timezone", "Asia/Tokyo", "--allow_mapping_change").expect(already_sent=1)


def test_a_run_that_died_before_its_first_receipt_still_guards_its_mapping(sandbox):
    held = threading.Event()
    sandbox.after = lambda: held.wait(60)
    flags = ["--input", write_jsonl("a", rows(5)), "--endpoint", f"{sandbox.url}/batch"]
    process = subprocess.Popen([AMPFILL, "send", *flags], stdout=subprocess.PIPE, text=True)
    wait_until(lambda: sandbox.events)
    assert send(sandbox, "a", "--timezone", "Asia/Tokyo").code == 2
    process.kill()
    assert f"new ledger in {Path('ampfill-output/ledger').resolve()}" in process.communicate()[0]
    held.set()
    assert send(sandbox, "a", "--timezone", "Asia/Tokyo").code == 2
    assert status()["runs"][-1]["status"] == "unfinished"


@pytest.mark.parametrize("block", ["{rest: true, exclude: [emial]}", "{from: o, exclude: [emial]}"])
def test_a_misspelt_exclusion_is_refused(block):
    given = rows(3, o={"email": "a@b.c"}) if "from" in block else rows(3, email="a@b.c")
    flags = mapped(f"{MAPPING}event_properties: {block}")
    run = ampfill("check", "--input", write_jsonl("a", given), *flags)
    assert run.code == 2
    assert "Did you mean 'email'" in run.text


@pytest.mark.parametrize(
    ("column", "deleted", "kept"),
    [
        ("_ab_cdc_deleted_at", "2024-01-01", None),
        ("_fivetran_deleted", True, False),
        ("__deleted", "true", "false"),
        ("source_metadata", {"is_deleted": True}, {"is_deleted": False}),
    ],
)
def test_rows_that_a_loader_marks_as_deleted_are_filtered(column, deleted, kept):
    given = [row(0, **{column: deleted}), row(1, **{column: kept})]
    filtered = Mapped(given, yaml=MAPPING)
    assert (filtered.event["time"], filtered.warnings) == (T0 + 1000, {"deleted_rows": 1})
