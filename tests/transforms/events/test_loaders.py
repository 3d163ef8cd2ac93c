"""What loaders, change logs and serializers put around a row or a value."""

import csv
import json

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.support import T0, Mapped, ampfill, row, write, write_jsonl

ROW = {"event_type": "Paid", "user_id": "user-1", "time": T0, "tier": "pro"}
EVENT = Mapped([ROW]).event
YAML = "event_type: event_type\nuser_id: user_id\ntime: time\n"
REST = YAML + "event_properties: {rest: true}\n"
TYPED = {"event_type": {"S": "Paid"}, "user_id": {"S": "user-1"}, "time": {"N": str(T0)}}
REPEATED_KEY = [{"key": "fit", "value": {"int_value": n}} for n in (3, 4)]
FIRESTORE = {name: {"stringValue": str(value)} for name, value in ROW.items()}


@pytest.mark.parametrize("mapping", [None, REST])
@pytest.mark.parametrize(
    "given",
    [
        {"_airbyte_ab_id": "1", "_airbyte_emitted_at": 5, "_airbyte_data": ROW},
        {"_AIRBYTE_RAW_ID": "1", "_AIRBYTE_DATA": json.dumps(ROW)},
        {"type": "RECORD", "stream": "events", "record": ROW},
        {"schema": {}, "payload": {"before": None, "after": ROW, "op": "c", "ts_ms": 1}},
        {"uuid": "1", "source_metadata": {"change_type": "INSERT"}, "payload": ROW},
        {"RECORD_METADATA": "{}", "RECORD_CONTENT": json.dumps(ROW)},
        {"database": "d", "table": "t", "type": "insert", "ts": 1, "data": ROW},
        {"_index": "events", "_id": "1", "_source": ROW},
        {"Item": TYPED | {"tier": {"S": "pro"}}},
        {"name": "events/1", "fields": FIRESTORE, "createTime": "2024-01-01"},
    ],
)
def test_an_envelope_is_opened(given, mapping):
    assert Mapped([given], yaml=mapping).event == EVENT


@pytest.mark.parametrize("form", ["jsonl", "csv", "parquet"])
def test_in_any_format_and_by_init_and_replay(form, sandbox):
    given = [{"_airbyte_raw_id": "1", "_airbyte_data": json.dumps(ROW)}]
    if form == "csv":
        with open("f", "w", newline="") as file:
            csv.writer(file).writerows([given[0], given[0].values()])
    elif form == "parquet":
        pq.write_table(pa.Table.from_pylist(given), "f")
    else:
        write_jsonl("f", given)
    draft = write("m.yaml", ampfill("init", "--input", "f").text)
    assert ampfill("check", "--input", "f", "--mapping", draft).events == [EVENT]
    run = ampfill(
        "send", "--input", "f", "--endpoint", f"{sandbox.url}/batch", "--min_id_length", 9
    )
    assert run.letters[0]["row"] == given[0]
    ampfill("replay", "--input", run.folder, "--min_id_length", 5)
    assert sandbox.events == [EVENT]


def test_a_mapping_that_reaches_into_an_envelope_finds_it_shut():
    given = [{"_airbyte_raw_id": "1", "_airbyte_data": ROW}]
    mapping = YAML.replace(": ", ": _airbyte_data.") + "event_properties: {rest: true}"
    assert Mapped(given, yaml=mapping).event["event_properties"] == {"_airbyte_raw_id": "1"}
    assert Mapped(given, yaml=YAML + "insert_id: _airbyte_raw_id").event["insert_id"] == "1"
    code = (
        "def to_events(row): return {k: v for k, v in row['_airbyte_data'].items() if k != 'tier'}"
    )
    assert Mapped(given, python=code).event["user_id"] == "user-1"


def test_an_empty_envelope_is_filtered_and_a_broken_one_is_a_dead_letter():
    given = [{"type": "STATE", "value": {}}, {"type": "RECORD", "stream": "s", "record": ROW}]
    mapped = Mapped([*given, given[1] | {"record": '{"a": '}])
    assert (mapped.tally.filtered, mapped.events, mapped.reasons) == (1, [EVENT], ["invalid_field"])


FEEDS = [
    ("Op", "I", "U", "D"),
    ("_change_type", "insert", "update_postimage", "update_preimage"),
    ("_CHANGE_TYPE", "INSERT", "UPDATE", "DELETE"),
    ("__$operation", 2, 4, 1),
    ("_metadata_change_type", "INSERT", "UPDATE-INSERT", "UPDATE-DELETE"),
    ("_hoodie_operation", "I", "U", "-U"),
]


def first_answer(mapped):
    [doubt] = mapped.tally.doubted
    return doubt.answers[0].line


@pytest.mark.parametrize(("column", "inserted", "updated", "undone"), FEEDS)
def test_a_change_log_books_a_row_once_if_its_advice_is_followed(column, inserted, updated, undone):
    given = [ROW | {column: change} for change in (inserted, updated, undone)]
    mapped = Mapped(given, yaml=REST)
    assert (mapped.doubts, mapped.warnings) == ({"updated_rows": 1}, {"deleted_rows": 1})
    where = first_answer(mapped)
    assert Mapped(given, yaml=REST + where).event["event_properties"][column] == inserted
    assert Mapped(given, yaml=REST + "key: [tier]").doubts == {}
    as_events = Mapped(given, yaml=REST.replace(": event_type", f": {column}"))
    assert (len(as_events.events), as_events.warnings) == (3, {})
    chosen = Mapped(given, yaml=REST + f"where: {{{column}: [{undone}]}}")
    assert (chosen.event["event_properties"][column], chosen.warnings) == (undone, {})


def test_snowflakes_stream_has_two_columns():
    changes = [("INSERT", False), ("DELETE", True), ("INSERT", True), ("DELETE", False)]
    given = [ROW | {"METADATA$ACTION": one, "METADATA$ISUPDATE": flag} for one, flag in changes]
    where = first_answer(Mapped(given, yaml=YAML))
    assert Mapped(given, yaml=YAML + where).tally.filtered == 3


def test_a_column_that_may_mean_something_else_is_a_doubt():
    mapped = Mapped([ROW | {"operation": "D"}, ROW | {"operation": "delete"}])
    assert (len(mapped.events), mapped.doubts) == (2, {"perhaps_deleted": 1})


@pytest.mark.long
@pytest.mark.parametrize(
    ("wrapped", "value"),
    [
        ({"$numberLong": "9007199254740993"}, 9007199254740993),
        ({"$date": {"$numberLong": str(T0)}}, "2023-11-14T22:13:20+00:00"),
        ([{"id": {"$oid": "ab12"}}], [{"id": "ab12"}]),
        ({"double": 1.5}, 1.5),
        ({"intValue": "3", "stringValue": None}, 3),
        (
            {"mapValue": {"fields": {"a": {"arrayValue": {"values": [{"booleanValue": True}]}}}}},
            {"a": [True]},
        ),
        ({"Int64": 0, "Valid": True}, 0),
        ({"String": "", "Valid": False}, None),
        ([{"key": "fit", "value": {"int_value": "3", "string_value": None}}], {"fit": 3}),
        (REPEATED_KEY, REPEATED_KEY),
        ("gold\0\0", "gold"),
        ("\0\1\0", "\0\1\0"),
        ({"a": ["x\0", "\0\0"], "b": "\0"}, {"a": ["x"]}),
    ],
)
def test_a_property_is_sent_as_its_value(wrapped, value):
    for given in ({"p": wrapped}, {"event_properties": json.dumps({"p": wrapped})}):
        run = ampfill("check", "--input", write_jsonl("f", [ROW | given]))
        assert run.events[0]["event_properties"].get("p") == value


@pytest.mark.parametrize(
    "value",
    [{"S": 3, "M": 5}, {"long": 13.4}, {"string": 1}, {"N": "north"}, [{"key": "a", "value": 1}]],
)
def test_an_object_that_only_resembles_a_wrapper_stays(value):
    mapped = Mapped([ROW | {"p": value}])
    assert (mapped.event["event_properties"]["p"], mapped.warnings) == (value, {})


def test_dynamodbs_wrappers_are_opened_where_the_whole_row_has_them():
    more = {
        "cart": {"M": {"n": {"NS": ["1.5"]}, "l": {"L": [{"BOOL": True}]}}},
        "no": {"NULL": True},
    }
    given, expected = [TYPED | more | {"revenue": {"N": "20"}}], {"cart": {"n": [1.5], "l": [True]}}
    assert (Mapped(given).event["event_properties"], Mapped(given).event["revenue"]) == (
        expected,
        20,
    )
    by_path = Mapped(given, yaml=REST.replace(": user_id", ": user_id.S")).event
    assert (by_path["user_id"], by_path["event_properties"]["cart"]) == ("user-1", expected["cart"])


def test_a_lone_one_warns_and_the_advice_works():
    given = [ROW | {"tier": {"S": "pro"}}]
    assert Mapped(given).warnings == {"typed_wrapper": 1}
    assert Mapped(given, yaml=YAML + "event_properties: {fields: {tier: tier.S}}").event == EVENT


def test_gos_nullable_wrappers_fill_any_field():
    null, time = {"String": "", "Valid": False}, {"Time": "2023-11-14T22:13:20Z", "Valid": True}
    given = row(user_id=null, time=time, revenue={"Float64": 2.5, "Valid": True})
    event = Mapped([given | {"event_type": {"String": "Paid", "Valid": True}}]).event
    assert (event["event_type"], event["time"], event["revenue"]) == ("Paid", T0, 2.5)
    assert "user_id" not in event


def test_advice_on_an_object_never_names_its_flag():
    given = [ROW | {"user_id": {"paid": True, "text": "user-1"}}]
    assert "`user_id: user_id.text`" in Mapped(given).letters[0].message
    assert Mapped(given, yaml=REST.replace(": user_id", ": user_id.text")).event == EVENT


def test_padding_is_gone_before_any_rule_sees_it():
    given = {name: f"{value}\0\0" for name, value in ROW.items()} | {"spare": "\0" * 12}
    mapping = REST.replace(": user_id", ": [spare, user_id]") + "where: {tier: pro}"
    assert Mapped([given], yaml=mapping).event == Mapped([given]).event == EVENT
