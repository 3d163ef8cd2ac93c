from tests.support import ampfill, numbers, row, rows, send, write, write_jsonl

MAPPING = "event_type: event_type\ntime: time\nevent_properties: {fields: [n]}\n"


def test_events_over_quota_are_delivered_later_with_their_insert_ids(start_sandbox):
    sandbox = start_sandbox(daily_quota=20, deduplicate=False)
    first = send(
        sandbox,
        write_jsonl("f", rows(100) + rows(30, start=100, device_id="hot-device")),
        "--output",
        "o",
    )
    assert first.code == 3
    assert numbers(sandbox.events) == list(range(100))
    assert f"ampfill replay --input {first.folder}" in first.text

    sandbox.settings.daily_quota = 100
    replay = ampfill("replay", "--input", first.folder, "--endpoint", f"{sandbox.url}/batch")
    assert replay.code == 0
    assert replay.folder.parent == first.folder.parent
    assert sandbox.events[100:] == [letter["event"] for letter in first.letters]
    ampfill("replay", "--input", first.folder).expect(delivered=0, already_sent=30)
    send(sandbox, "f", "--output", "o").expect(delivered=0)


def test_rows_go_through_the_runs_own_mapping_or_a_corrected_one(sandbox):
    given = [row(0), row(1, device_id="abc"), row(2, device_id=None, cookie="cookie-1"), "{broken"]
    mapping = write("m.yaml", MAPPING + "device_id: device_id")
    first = send(sandbox, write_jsonl("f", given), "--mapping", mapping)
    own = ampfill("replay", "--input", first.folder, "--min_id_length", 3)
    assert own.code == 3
    assert numbers(sandbox.events) == [0, 1]
    assert {(letter["reason"], letter["source"]["line"]) for letter in own.letters} == {
        ("missing_id", 3),
        ("invalid_json", 4),
    }
    write("m.yaml", MAPPING + "device_id: [device_id, cookie]")
    corrected = ampfill("replay", "--input", own.folder, "--reason", "missing_id")
    assert "m.yaml" in corrected.text
    assert corrected.code == 0
    corrected.expect(filtered=1)
    assert numbers(sandbox.events) == [0, 1, 2]


def test_a_replayed_row_has_the_id_that_a_rerun_would_give_it(sandbox):
    first = send(
        sandbox,
        write("f.csv", "event,timestamp,user_id,x\na,2024-01-01 10:00,abc,\n"),
        "--timezone",
        "Asia/Tokyo",
    )
    ampfill("replay", "--input", first.folder, "--min_id_length", 3).expect(delivered=1)
    send(sandbox, "f.csv", "--timezone", "Asia/Tokyo", "--min_id_length", 3).expect(already_sent=1)


def test_what_cannot_be_replayed(sandbox):
    clean = send(sandbox, write_jsonl("f", rows(1)))
    ampfill("replay", "--input", clean.folder).expect(rows_read=0, exit_code=0)
    assert (
        "Did you mean 'rejected'"
        in ampfill("replay", "--input", clean.folder, "--reason", "rejectd").text
    )
    assert ampfill("replay", "--input", ampfill("check", "--input", "f").folder).code == 2
    assert ampfill("replay", "--input", "nowhere").code == 2
