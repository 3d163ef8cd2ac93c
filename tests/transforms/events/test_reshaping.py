"""Python on top of a preset: what `reshape` gets and gives, and what edits do to a sync."""

import json
from collections import Counter
from pathlib import Path

import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest

import ampfill as library
from ampfill.transforms.events.mapping.python.syntax import describe_new_identities
from tests.docs.test_docs import blocks
from tests.support import (
    KEY,
    ROOT,
    SAMPLES,
    T0,
    MappedInput,
    ampfill,
    needs_samples,
    row,
    rows,
    send,
    write,
    write_jsonl,
)

[PLAN] = blocks(ROOT / "docs/tracking-plan.md", "python")
BASE = "{event_type: event_type, device_id: device_id, time: time, event_properties: {rest: true}}"
DAY = 86_400_000
FURTHER = "yield event\n    yield event | {'event_type': 'Item', 'revenue': None}"


def ga4(name, time=T0, order=None, currency="USD", device="device-1"):
    given = {"page_location": "https://shop.test/a?mail=1", "currency": currency}
    parameters = [{"key": key, "value": {"string_value": one}} for key, one in given.items()]
    event = {"event_name": name, "user_pseudo_id": device, "event_timestamp": time * 1000}
    if order:
        event["ecommerce"] = {"transaction_id": order, "purchase_revenue": 100.0}
        event["items"] = [{"item_id": "A"}, {"item_id": "B"}]
    return event | {"event_params": parameters}


def mapping(body, extends="base.yaml", arguments="event", head=""):
    write("base.yaml", BASE)
    code = f"{head}\nextends = {extends!r}\ndef reshape({arguments}):\n    {body}\n"
    return "--mapping", write("m.py", code)


def mapped(given, *flags):
    return MappedInput(write_jsonl("a.jsonl", given), *flags)


def types(events):
    return Counter(event["event_type"] for event in events)


def test_the_manuals_example_books_each_order_once_whatever_is_edited(sandbox):
    flags = ("--mapping", write("plan.py", PLAN))
    write_jsonl("in/1", [ga4("page_view"), ga4("scroll"), ga4("purchase", T0 + 1, "T-1")])
    send(sandbox, "in", *flags).expect(exit_code=0, delivered=4, filtered=1, fanned_out=2)
    write("plan.py", PLAN.replace("0.92", "0.5").replace("Order Completed", "Paid"))
    write_jsonl("in/2", [ga4("purchase", T0 + DAY, "T-1"), ga4("purchase", T0 + DAY + 1, "T-2")])
    send(sandbox, "in", *flags).expect(exit_code=0, delivered=3, already_sent=4, merged=3)
    booked = [(e["event_type"], e["revenue"]) for e in sandbox.events if "revenue" in e]
    assert booked == [("Order Completed", 92), ("Paid", 50)]
    assert types(sandbox.events)["Product Purchased"] == 4
    assert "?" not in json.dumps(sandbox.events)


@pytest.mark.long
@needs_samples
def test_the_manuals_example_on_the_public_sample_day_by_day(sandbox):
    table = pq.read_table(SAMPLES / "ga4/ga4_events_every5th.parquet")
    whole = ampfill("check", "--input", SAMPLES / "ga4", "--mapping", write("plan.py", PLAN))
    dates = pc.unique(table["event_date"]).sort().to_pylist()
    for end in range(10, len(dates) + 10, 10):  # Each export repeats two days of the one before.
        days = table.filter(pc.field("event_date").isin(dates[max(end - 12, 0) : end]))
        pq.write_table(days, f"{end}.parquet")
        send(sandbox, f"{end}.parquet", "--mapping", "plan.py").expect(exit_code=0)
    purchases = table.filter(pc.field("event_name") == "purchase")
    items = pc.sum(pc.list_value_length(purchases["items"])).as_py()
    counts = types(sandbox.events)
    assert (counts["Order Completed"], counts["Product Purchased"]) == (len(purchases), items)
    assert not counts.keys() & {"scroll", "user_engagement", "page_view", "add_to_cart"}
    assert {e["insert_id"] for e in sandbox.events} <= {e["insert_id"] for e in whole.events}


def test_it_gets_the_event_that_the_preset_would_send():
    given = [ga4("purchase", order="T-1") | {"platform": "WEB"}, ga4("scroll")]
    given[0]["event_params"].append({"key": "ga_session_id", "value": {"int_value": 7}})
    plain = mapped(given, "--mapping", "ga4")
    same = mapped(given, *mapping("return event", "ga4"))
    assert (same.encoded, same.warnings) == (plain.encoded, plain.warnings)
    seen = mapped(given, *mapping("return event | {'event_properties': event}", "ga4")).events[0]
    del plain.events[0]["$skip_user_properties_sync"]
    assert seen["event_properties"] == plain.events[0]


def test_none_removes_a_field_and_the_row_is_a_second_argument():
    body = "event['event_properties'] |= {'n': None, 'of': row.pop('n')}; return event"
    result = mapped([row(3), {**row(4), "n": None}], *mapping(body, arguments="event, row"))
    assert [event.get("event_properties") for event in result.events] == [{"of": 3}, None]


def test_the_row_is_given_without_its_envelope():
    given = {"_airbyte_ab_id": "a-1", "_airbyte_emitted_at": T0, "_airbyte_data": row(7)}
    flags = mapping("return event | {'city': str(row['n'])}", arguments="event, row")
    assert mapped([given], *flags).event["city"] == "7"


def test_ids_of_further_events():
    def ids(*kinds, more=""):
        body = f"return [event, *(event | {{'event_type': k{more}}} for k in {kinds})]"
        return [event["insert_id"] for event in mapped([row()], *mapping(body)).events]

    first, a, b = ids("A", "A")
    assert first == mapped([row()], "--mapping", "base.yaml").event["insert_id"]
    assert len({first, a, b}) == 3
    assert ids("B", "A", "A")[2:] == [a, b] == ids("A", "A", more=", 'city': 'Uji'")[1:]
    assert ids("A", more=", 'insert_id': 'own'") == [first, "own"]


def test_a_vendors_retry_stays_out_whole_and_a_rename_stops_nothing(sandbox):
    message = {"type": "track", "event": "Paid", "userId": "user-1", "messageId": "m-1"}
    path = write_jsonl("a", [message | {"timestamp": T0 + delay} for delay in (0, 900)])
    send(sandbox, path, "--mapping", "segment").expect(delivered=1, merged=1)
    flags = mapping(f"event['event_type'] = 'Bought'\n    {FURTHER}", "segment")
    send(sandbox, path, *flags).expect(exit_code=0, delivered=1, dead_letters=0)
    assert types(sandbox.events) == {"Paid": 1, "Item": 1}


def test_a_replayed_event_is_known_again_in_its_file(start_sandbox):
    sandbox = start_sandbox(reject="Bought", deduplicate=False)
    message = {"type": "track", "event": "Paid", "userId": "user-1", "timestamp": T0}
    path = write_jsonl("a", [message | {"messageId": "m-1"}])
    body = "return event | {'event_type': 'Bought'}"
    send(sandbox, path, *mapping(body, "segment")).expect(dead_letters=1)
    sandbox.settings.reject = None
    ampfill("replay", "--input", "ampfill-output").expect(delivered=1)
    run = send(sandbox, path, *mapping(body, "segment", head="RATE = 2"))
    run.expect(exit_code=0, already_sent=1)


def test_suppression_and_samples_hold_when_ids_are_changed():
    ampfill("suppress", "--input", write("ids", "device-00001\nfriend-2"))
    ids = "{'device_id': event['device_id'][::-1], 'user_id': 'friend-%d' % row['n']}"
    body = f"return event | {ids}"
    path, flags = write_jsonl("a", rows(50)), mapping(body, arguments="event, row")
    ampfill("check", "--input", path, *flags).expect(suppressed=2, delivered=48)
    sampled = [
        {event["event_properties"]["n"] for event in run.events} - {2}
        for one in (flags[1], "base.yaml")
        if (run := ampfill("check", "--input", path, "--mapping", one, "--sample", "50%"))
    ]
    assert sampled[0] == sampled[1] != set()


@pytest.mark.parametrize(
    ("last", "reason"),
    [
        ("[][n] if n == 0 else None", "mapping_error"),
        ("event | {'event_type': 'Item', 'price': 'x' if n == 0 else 1}", "invalid_field"),
        ("event | {'event_type': 'Item', 'city': 'x' * (n == 0) * 2 * 10**6}", "event_too_large"),
    ],
)
def test_a_row_goes_whole_or_not_at_all(sandbox, last, reason):
    body = f"n = event['event_properties']['n']\n    {FURTHER}\n    yield {last}"
    path = write_jsonl("a", rows(3))
    run = send(sandbox, path, *mapping(body), "--destination", "httpapi", api="/2/httpapi")
    assert [(one["reason"], one["row"]) for one in run.letters] == [(reason, row(0))]
    assert {event["event_properties"]["n"] for event in sandbox.events} == {1, 2}
    mapping(FURTHER)
    ampfill("replay", "--input", "ampfill-output").expect(exit_code=0, delivered=2)
    send(sandbox, path, "--mapping", "m.py").expect(exit_code=0, delivered=0, already_sent=6)


def test_an_accepted_lookalike_keeps_its_id_when_a_rate_changes(sandbox):
    path = write_jsonl("a", [row(total=5), row(total=5)])
    for rate, delivered in ((2, 2), (3, 0)):
        flags = mapping(f"return event | {{'revenue': {rate}}}")
        send(sandbox, path, *flags, "--accept", "identical_revenue").expect(delivered=delivered)


def test_equal_events_that_their_rows_make_different_are_held_and_not_merged(sandbox):
    path = write_jsonl("a", [ga4("view") | {"event_date": day} for day in ("a", "b", "a", "c")])

    def run(rate, *more):
        body = f"return event | {{'city': row['event_date'] * {rate}}}"
        return send(sandbox, path, *mapping(body, "ga4", "event, row"), *more)

    run(1).expect(delivered=1, merged=1, dead_letters_by_reason={"shared_insert_id": 2})
    run(2, "--accept", "shared_insert_id").expect(delivered=2)
    run(3, "--accept", "shared_insert_id").expect(delivered=0, dead_letters=0)
    assert len({event["insert_id"] for event in sandbox.events}) == 3


def test_it_may_drop_every_event():
    run = ampfill("check", "--input", write_jsonl("a", rows(3)), *mapping("return []"))
    run.expect(exit_code=0, filtered=3)


def test_a_further_event_that_copies_the_revenue_is_a_question():
    flags = mapping("return event, event | {'event_type': 'Item'}", "ga4")
    run = ampfill("check", "--input", write_jsonl("a", [ga4("purchase", order="T-1")]), *flags)
    assert (run.code, [one["kind"] for one in run.summary["questions"]]) == (2, ["copied_revenue"])


@pytest.mark.parametrize(
    ("body", "delivered"),
    [
        (FURTHER.replace("Item", "Line"), None),
        ("yield event | {'event_type': 'Item'}\n    yield event", None),
        (FURTHER + "\n    yield event | {'event_type': 'More'}", 2),
        ("event['event_type'] = 'Tapped'\n    " + FURTHER, 0),
    ],
    ids=["renamed", "swapped", "added", "first renamed"],
)
def test_an_edit_that_would_double_further_events_is_a_question(sandbox, body, delivered):
    path = write_jsonl("a", rows(2))
    send(sandbox, path, *mapping(FURTHER)).expect(delivered=4)
    for _ in range(2 if delivered is None else 1):
        run = send(sandbox, path, *mapping(body))
        run.expect(exit_code=2 if delivered is None else 0, delivered=delivered or 0)
        assert ("renamed_events" in run.text) == (delivered is None)


@pytest.mark.parametrize(
    ("head", "body", "stops"),
    [
        ("SALT = 'b'", "event['device_id'] += SALT", True),
        ("SALT = 'a'", "event['device_id'] += SALT; event.update(time=event['time'] + 1)", True),
        ("SALT = 'a'", "pass", True),
        ("SALT = 'a'\nRATE = 2", "event['device_id'] += SALT; event['city'] = str(RATE)", False),
        ("SALT = 'a'", "event['device_id'] += SALT; event['event_properties']['time'] = 1", False),
    ],
)
def test_an_edit_of_an_id_or_a_time_stops_the_run(sandbox, head, body, stops):
    path, end = write_jsonl("a", rows(1)), "\n    return event"
    send(sandbox, path, *mapping("event['device_id'] += SALT" + end, head="SALT = 'a'"))
    run = send(sandbox, path, *mapping(body + end, head=head))
    assert (run.code, "ids or times that `reshape` sets" in run.text) == (2 * stops, stops)
    assert len(sandbox.events) == 1


@pytest.mark.parametrize(
    ("line", "is_of_the_event"),
    [
        ("own['time'] = 1", False),
        ("own.pop('user_id', None)", False),
        ("own.update(time=1)", False),
        ("own |= {'time': 1}", False),
        ("event['event_properties'] = {'user_id': 1}", False),
        ("event.update(user_properties={'time': 1})", False),
        ("yield event | {'event_properties': {'time': 1}}", False),
        ("for item in own.get('items', []): item['time'] = 1", False),
        (
            "yield {'event_type': 'A', 'time': event['time'], 'user_id': event.get('user_id')}",
            False,
        ),
        ("event['time'] += 1", True),
        ("event['user_id'] = own['user_id']", True),
        ("event.pop('device_id')", True),
        ("event |= {'user_id': own['who']}", True),
        ("yield dict(event, insert_id=kind)", True),
        ("yield {**event, 'time': 1, 'event_properties': {'a': 1}}", True),
        ("other = event.copy(); other['device_id'] = None", True),
    ],
)
def test_which_code_counts_as_setting_an_id_or_a_time(line, is_of_the_event):
    head = "def reshape(event):\n    kind, own = event['event_type'], event['event_properties']"
    assert bool(describe_new_identities(f"{head}\n    {line}", [])) == is_of_the_event


@pytest.mark.parametrize(
    ("code", "words"),
    [
        ("extends = 'ga5'\ndef reshape(e): return e", "Did you mean ga4?"),
        ("extends = 'gone.yaml'\ndef reshape(e): return e", "gone.yaml"),
        ("extends = 'users.yaml'\ndef reshape(e): return e", "reshape is for events"),
        ("extends = ['ga4']\ndef reshape(e): return e", "a preset or a YAML mapping"),
        ("extends = 'ga4'\ndef reshpe(e): return e", "must define reshape(event)"),
        ("extends = 'ga4'\ndef to_events(row): return row", "no to_events"),
        ("def reshape(e): return e", 'extends = "ga4"'),
        ("extends = 'ga4'\ndef reshape(): return 1", "(event) or (event, row)"),
        ("extends = 'ga4'\ndef reshape(a, b, c): return a", "(event) or (event, row)"),
        ("extends = 'ga4'\ndef reshape(e): e['city'] = 'Uji'", "gives no event"),
        ("extends = 'ga4'\ndef reshape(e): return e['typo']", "KeyError at line 2: 'typo'"),
        ("extends = 'ga4'\ndef reshape(e): return 'text'", "must give dicts"),
        ("extends = 'ga4'\ndef reshape(e): return e | {'props': 1}", "'props' is not an event"),
        ("extends = 'ga4'\npreset_options = {'a': 1}\ndef reshape(e): return e", "key 'a'"),
        ("extends = 'ga4'\nip = None\ndef reshape(e): return e", "`ip`, which would do nothing"),
        ("extends = 'ga4'\ndef reshape(e): raise ValueError('no rate')", "no rate"),
        ("import absent\nextends = 'ga4'\ndef reshape(e): return e", "Put it beside the mapping"),
    ],
)
def test_a_mistake_is_named_before_anything_is_sent(sandbox, code, words):
    write("users.yaml", "kind: users\nuser_id: id\nuser_properties: {rest: true}")
    path = write_jsonl("a", [ga4("page_view"), ga4("scroll")])
    run = send(sandbox, path, "--mapping", write("m.py", code))
    assert (run.code, sandbox.requests) == (2, [])
    assert words in run.text


def test_settings_in_python_and_an_answer_that_is_python():
    head = "where = {'event_name': 'purchase'}\npreset_options = {'repeated_orders': 'send'}"
    path = write_jsonl("a", [ga4("scroll"), *(ga4("purchase", T0 + n, "T-1") for n in range(2))])
    ampfill("check", "--input", path, *mapping("return event", "ga4", head=head)).expect(
        delivered=2
    )
    message = {"type": "page", "userId": "user-1", "timestamp": T0, "rudderId": "r-1"}
    run = ampfill(
        "check", "--input", write_jsonl("b", [message]), *mapping("yield event", "segment")
    )
    assert run.summary["questions"][0]["answers"][0]["line"] == "extends = 'rudderstack'"


def test_a_function_that_extends():
    def reshape(event):
        return event | {"event_type": event["event_type"].title()}

    reshape.extends = "ga4"
    summary = library.check(input=[ga4("scroll")], mapping=reshape)
    assert summary.events_by_type == {"Scroll": 1}


def test_for_the_gateway(sandbox, monkeypatch):
    monkeypatch.setenv("GATEWAY_SECRET", KEY)
    flags = (*mapping(FURTHER), "--destination", "gateway")
    send(sandbox, write_jsonl("a", rows(1)), *flags, api="/v1/batch").expect(delivered=2)
    assert len({one["messageId"] for one in sandbox.requests[0]["events"]}) == 2


def write_modules(folder, name):
    write(f"{folder}/base.yaml", BASE)
    write(f"{folder}/names.py", f"NAME = {name!r}")
    write(f"{folder}/tools/__init__.py", "from .text import loud")
    write(
        f"{folder}/tools/text.py", "import names\ndef loud(n): return names.NAME.upper() * (1 // n)"
    )
    write(f"{folder}/json.py", "raise SystemExit")
    code = "import json\nfrom tools import loud\nextends = 'base.yaml'\ndef reshape(event):\n"
    body = "    return event | {'event_type': loud(event['event_properties']['n'])}"
    return write(f"{folder}/m.py", code + body)


def test_each_mapping_imports_the_modules_beside_it():
    path = write_jsonl("a", rows(2))
    for name in ("one", "two"):
        run = ampfill("check", "--input", path, "--mapping", write_modules(name, name))
        assert types(run.events) == {name.upper(): 1}
        assert "ZeroDivisionError at line 2 of tools/text.py" in run.letters[0]["message"]
        assert "NAME =" not in (run.folder / "run.json").read_text()


def test_the_mappings_files_may_lie_among_the_data():
    write_jsonl("own/a.jsonl", [row(1)])
    flags = "--mapping", write_modules("own", "sent")
    Path("own/json.py").unlink()
    ampfill("check", "--input", "own", *flags).expect(exit_code=0, rows_read=1)


def test_an_edit_in_a_module_that_identifies_events_stops_the_run(sandbox):
    code = "import own\ndef to_events(row):\n    return {'event_type': 'A', 'time': row['time'], "
    flags = "--mapping", write("m.py", code + "'user_id': own.who(row), 'city': own.CITY}")
    path = write_jsonl("a", rows(1))
    for prefix, city, code in (("u-", "Uji", 0), ("u-", "Nara", 0), ("v-", "Nara", 2)):
        write("own.py", f"CITY = {city!r}\ndef who(row): return {prefix!r} + row['device_id']")
        assert send(sandbox, path, *flags).code == code
    assert len(sandbox.events) == 1


@pytest.mark.long
def test_modules_reach_helper_processes():
    path = write_jsonl("a", [row(n) | {"n": 1} for n in range(40_000)])
    flags = ("--mapping", write_modules("own", "sent"), "--processes", 2)
    run = ampfill("check", "--input", path, *flags, installed=True)
    run.expect(exit_code=0, events_by_type={"SENT": 40_000})


@pytest.mark.long
def test_a_mapping_its_modules_and_its_sessions_in_a_bucket(sandbox, s3, monkeypatch):
    monkeypatch.setenv("AMPLITUDE_SECRET_KEY", "made-up-secret")
    write_modules("own", "sent")
    write("own/base.yaml", BASE[:-1] + ", session_id: {gap: 30m}}")
    for path in Path("own").rglob("*.*"):
        s3.put_object(Bucket=s3.bucket, Key=str(path), Body=path.read_bytes())
    output = "--output", f"s3://{s3.bucket}/state"
    for night in (0, 1):
        path = write_jsonl(f"{night}", [row(1, time=T0 + night * 60_000)])
        run = send(sandbox, path, "--mapping", f"s3://{s3.bucket}/own/m.py", *output)
        assert run.code == 0, run.text
    assert [(one["event_type"], one["session_id"]) for one in sandbox.events] == [("SENT", T0)] * 2
    export = "--endpoint", f"{sandbox.url}/api/2/export", "--export_delay", 0
    run = ampfill("verify", *output, *export)
    assert (run.code, "2  found" in run.text) == (0, True), run.text
