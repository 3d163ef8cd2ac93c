"""What a file says of its values beside the values themselves, and flags for other formats."""

import datetime as dt
import json
import zipfile

import fastavro
import openpyxl
import pyarrow as pa
import pyarrow.orc
import pyarrow.parquet as pq
import pytest

from tests.support import T0, MappedInput, ampfill, read, row, rows, write, write_jsonl

BASE = {"event_type": ["a"], "user_id": ["user-1"]}
AT = dt.datetime(2023, 11, 14, 22, 13, 20)
YAML = "event_type: event_type\nuser_id: user_id\n"
SCRIPT = "def to_events(r): return {k: r[k] for k in ('event_type', 'user_id', 'time')}"
TOKYO = ("--timezone", "Asia/Tokyo")


def mapped(path, *flags, mapping=None):
    if mapping:
        flags += ("--mapping", write("m.py" if "def " in mapping else "m.yaml", mapping))
    return MappedInput(path, *flags)


def write_int96(columns, footer, store_schema=False):
    table, how = pa.table(BASE | columns), {"store_schema": store_schema}
    with pq.ParquetWriter("f", table.schema, use_deprecated_int96_timestamps=True, **how) as file:
        file.write_table(table)
        file.add_key_value_metadata(footer)


@pytest.mark.parametrize(
    "mapping", [None, YAML + "time: {column: at.utc, timezone: America/Lima}", SCRIPT]
)
def test_sparks_int96_is_an_instant(mapping):
    write_int96({"time": [AT], "at": [{"utc": AT}]}, {"org.apache.spark.version": "3.5.0"})
    assert mapped("f", *TOKYO, mapping=mapping).events[0]["time"] == T0


def test_another_writers_is_local_unless_it_noted_a_zone():
    write_int96({"time": [AT]}, {})
    assert mapped("f", *TOKYO).events[0]["time"] == T0 - 9 * 3_600_000
    write_int96({"time": [AT.replace(tzinfo=dt.UTC)]}, {}, store_schema=True)
    assert mapped("f", *TOKYO).events[0]["time"] == T0


def test_an_instant_among_the_properties_stays_as_it_always_was():
    write_int96({"time": [AT], "seen": [AT]}, {"org.apache.spark.version": "3.5.0"})
    run = mapped("f", mapping=YAML + "time: time\nevent_properties: {fields: {time: seen}}")
    assert run.events[0]["event_properties"] == {"time": "2023-11-14T22:13:20"}
    assert run.tally.taken_as_utc == 0


def test_parquets_json_type_is_parsed_at_any_depth():
    texts = pa.array(['{"n": [1]}'], pa.json_())
    inner = pa.StructArray.from_arrays([pa.ListArray.from_arrays([0, 1], texts)], ["all"])
    others = {"word": pa.array(['"x"'], pa.json_()), "text": ['{"n": 1}'], "inner": inner}
    pq.write_table(pa.table(BASE | {"time": [T0], "cart": texts} | others), "f")
    assert mapped("f").events[0]["event_properties"] == {
        "cart": {"n": [1]},
        "word": "x",
        "text": '{"n": 1}',
        "inner": {"all": [{"n": [1]}]},
    }
    rules = "time: time\nevent_properties: {fields: {a: {column: word, type: json}, b: cart.n}}"
    assert mapped("f", mapping=YAML + rules).events[0]["event_properties"] == {"a": "x", "b": [1]}
    code = "import json\n" + SCRIPT + " | {'event_properties': json.loads(r['cart'])}"
    assert mapped("f", mapping=code).events[0]["event_properties"] == {"n": [1]}


def test_a_struct_of_binary_metadata_and_value_need_not_be_a_variant():
    pair = {"metadata": b"text/plain", "value": b"hello"}
    pq.write_table(pa.table(BASE | {"time": [T0], "attachment": [pair]}), "f")
    attachment = {"metadata": "text/plain", "value": "hello"}
    assert mapped("f").event["event_properties"] == {"attachment": attachment}


def write_avro(types, given):
    fields = [{"name": name, "type": kind} for name, kind in zip(given, types, strict=True)]
    with open("f", "wb") as file:
        fastavro.writer(file, {"type": "record", "name": "r", "fields": fields}, [given])


def test_so_is_bigquerys_in_avro():
    given = {"event_type": "a", "user_id": "user-1", "time": T0, "cart": '{"n": 1}'}
    write_avro(["string", "string", "long", ["null", {"type": "string", "sqlType": "JSON"}]], given)
    assert mapped("f").events[0]["event_properties"] == {"cart": {"n": 1}}


@pytest.mark.parametrize("width", [12, 16, 40])
def test_text_of_a_fixed_width_loses_its_padding(width):
    padded = b"user-1".ljust(width, b"\0")
    pq.write_table(
        pa.table(BASE | {"user_id": pa.array([padded], pa.binary(width)), "time": [T0]}), "f"
    )
    write("g", b"event_type,user_id,time\na,%b,%d\n" % (padded, T0))
    assert mapped("f").events == mapped("g").events
    assert mapped("f").events[0]["user_id"] == "user-1"


def test_zeros_that_are_no_columns_width_are_still_damage():
    assert read(write("f", b"a,b\n1,one\n2,t" + bytes(20) + b"\n")).reasons == ["damaged_file"]


def sheet_of(*lines):
    book = openpyxl.Workbook()
    for line in lines:
        book.active.append(line)
    return book, book.active


@pytest.mark.parametrize(
    ("code", "number", "shown"),
    [
        ("0000000", 12345, "0012345"),
        ("00000\\-0000", 21340001, "02134-0001"),
        ('"C-"000', 12345, "C-12345"),
        ("000", 12345, 12345),
        ("0.00", 5, 5),
        ("#,##0", 12345, 12345),
    ],
)
def test_a_code_is_read_as_its_sheet_shows_it(code, number, shown):
    book, sheet = sheet_of([], [None, "name", "code"], [None, "a", number])
    sheet["C3"].number_format = code
    book.save("f")
    assert read("f").rows == [{"name": "a", "code": shown}]


def test_each_cell_that_is_shown_and_not_read_holds_its_row():
    lines = [["a", "user-1", T0 + n, cell] for n, cell in enumerate(["#REF!", "=1+1", 5, None, 6])]
    book, sheet = sheet_of(["Orders"], ["event_type", "user_id", "time", "revenue"], *lines)
    sheet.merge_cells("A1:D1")
    sheet.merge_cells("D5:D6")
    book.save("f")
    run = ampfill("check", "--input", "f")
    run.expect(delivered=2, dead_letters_by_reason={"cells_not_read": 3})
    held = [(one["source"]["row"], one["message"].partition(":")[0]) for one in run.letters]
    assert held == [(3, "revenue"), (4, "revenue"), (6, "revenue")]


def test_opendocument_is_looked_into_too():
    def line(*cells):
        return "<table:table-row>" + "".join(cells) + "</table:table-row>"

    def cell(text, how='office:value-type="string"'):
        return f"<table:table-cell {how}><text:p>{text}</text:p></table:table-cell>"

    error = 'office:value-type="string" office:string-value="" calcext:value-type="error"'
    table = line(cell("zip"), cell("total"))
    table += line(
        cell("02134", 'office:value-type="float" office:value="2134"'), cell("#N/A", error)
    )
    spaces = " ".join(f'xmlns:{one}="urn:{one}"' for one in ("office", "table", "text", "calcext"))
    with zipfile.ZipFile("f", "w") as book:
        book.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        book.writestr("META-INF/manifest.xml", "<manifest/>")
        sheet = f'<table:table table:name="a">{table}</table:table>'
        body = f"<office:spreadsheet>{sheet}</office:spreadsheet>"
        book.writestr("content.xml", f"<office:document {spaces}>{body}</office:document>")
    found = read("f")
    assert (found.rows, found.doubts) == ([{"zip": "02134", "total": ""}], ["cells_not_read"])


HEADERS = [
    ["event_type", "device_id", "user_id", "time"],
    ["Time", "Event Type", "User ID", "Device ID", "plan"],
    ["event", "timestamp", "user_id", "anonymous_id"],
]


def line_under(header, n):
    cells = {"event": "a", "user": f"user-{n}", "devi": f"device-{n}", "anon": f"device-{n}"}
    cells |= {"time": str(T0 + n), "plan": ""}
    return [next(v for k, v in cells.items() if name.lower().startswith(k)) for name in header]


@pytest.mark.parametrize("header", HEADERS)
@pytest.mark.parametrize(("form", "before"), [("csv", 1), ("csv", 20_000), ("xlsx", 1)])
def test_another_header_is_obeyed(header, form, before):
    first = ["event_type", "user_id", "device_id", "time"]
    lines = [first, *(line_under(first, n) for n in range(before)), header]
    lines += [line_under(header, n) for n in range(before, 2 * before)]
    lines += [first, line_under(first, 2 * before)]
    if form == "csv":
        write("f", "".join(",".join(line) + "\r\n" for line in lines))
    else:
        sheet_of(*lines)[0].save("f")
    run = mapped("f")
    assert (len(run.events), run.letters, run.doubts) == (2 * before + 1, [], {})
    assert {(one["user_id"][:4], one["device_id"][:6]) for one in run.events} == {
        ("user", "device")
    }


def test_neither_a_cells_text_nor_a_row_of_words_is_a_header():
    text = 'name,plan,note\nann,pro,"see\nplan,name,note\nthere"\nplan,free,none\n'
    assert [one["name"] for one in read(write("f", text)).rows] == ["ann", "plan"]


@pytest.mark.parametrize("form", ["parquet", "orc", "avro"])
def test_columns_names_those_that_a_file_only_numbers(form):
    given = {"_COL_0": "a", "_COL_1": "user-1", "_COL_2": T0}
    if form == "avro":
        write_avro(["string", "string", "long"], given)
    else:
        (pq if form == "parquet" else pa.orc).write_table(pa.Table.from_pylist([given]), "f")
    run = mapped("f", "--columns", "event_type,user_id,time")
    assert (run.events[0]["user_id"], run.warnings) == ("user-1", {})
    assert "names 2 columns" in ampfill("check", "--input", "f", "--columns", "a,b").text


@pytest.mark.parametrize(
    "flags",
    [
        ("--columns", "a,b,c,d"),
        ("--delimiter", ";"),
        ("--sheet", "Orders"),
        ("--encoding", "cp1252"),
        ("--page_events", "Viewed"),
        ("--database_password_file", "f"),
    ],
)
def test_a_flag_that_does_nothing_is_named(flags):
    pq.write_table(pa.Table.from_pylist(rows(2)), "f")
    run = ampfill("check", "--input", "f", *flags)
    run.expect(exit_code=0, delivered=2, warnings_by_kind={"flag_ignored": 1})
    assert flags[0] in run.summary["warning_examples"]["flag_ignored"]


def test_a_flag_that_one_of_several_inputs_uses_is_not():
    write_jsonl("a", rows(1))
    write_jsonl("b", [{"event_name": "a", "event_timestamp": T0, "user_pseudo_id": "device-1"}])
    config = "timezone: Asia/Tokyo\ninputs: {a: {input: a}, b: {input: b, mapping: ga4}}"
    flags = ("check", "--config", write("c.yaml", config))
    ampfill(*flags).expect(warnings_by_kind={})
    ampfill(*flags, "--only", "b").expect(warnings_by_kind={"flag_ignored": 1})


@pytest.mark.parametrize(
    ("before", "after"), [("# from the API, today\n", ""), ("```json\n", "\n```\n")]
)
@pytest.mark.parametrize(
    "body",
    [
        "\n".join(map(json.dumps, rows(2))),
        "\n".join(f"  {json.dumps(one)}" for one in rows(2)),
        "\n".join(json.dumps(one, indent=2) for one in rows(2)),
        "[\n" + ",\n".join(map(json.dumps, rows(2))) + "\n]",
        json.dumps(rows(2)),
        json.dumps({"events": rows(2)}, indent=2),
    ],
)
def test_json_is_read_behind_a_comment_or_a_fence(before, body, after):
    found = read(write("f", before + body + after))
    assert (found.rows, found.reasons) == ([row(0), row(1)], ["invalid_json"] * (1 + bool(after)))
