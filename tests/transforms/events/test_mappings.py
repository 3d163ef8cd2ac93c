import pytest

from ampfill.transforms.core.errors import UsageError
from ampfill.transforms.events.mapping.fingerprint import fingerprint
from ampfill.transforms.events.mapping.loading import identity_of, load_mapping
from ampfill.transforms.events.mapping.source import Shape
from tests.support import T0, Mapped, ampfill, event_settings, row, rows, write, write_jsonl

BASIC = "event_type: event_type\ndevice_id: device_id\ntime: time\n"
FULL = """
event_type: {template: "Viewed {page.title}"}
user_id: [customer_id, account.id]
device_id: anonymous_id
time: {column: created, format: "%d/%m/%Y %H:%M", timezone: Europe/Berlin}
insert_id: order_id
platform: {value: Web}
language: {column: locale, default: en, optional: true}
event_properties:
  from: props
  rest: true
  exclude: [email]
  fields:
    Unit Price: {column: unit_price, type: float}
user_properties:
  fields: {plan: plan_name}
where: {country: [NO, se]}
rename_events: {Viewed Home: Landed}
"""
ORDER = {
    "page": '{"title": "Home"}',
    "customer_id": "",
    "account": {"id": 17850},
    "ANONYMOUS_ID": "anon-1",
    "created": "01/03/2024 13:00",
    "order_id": "o-1",
    "props": [
        {"key": "k", "value": {"string_value": None, "int_value": "3"}},
        {"key": "email", "value": "x"},
    ],
    "Email": "a@example.com",
    "unit_price": "4.50",
    "plan_name": "pro",
    "country": "NO",
}


def test_a_full_mapping():
    mapped = Mapped([ORDER, ORDER | {"country": "dk"}], yaml=FULL, has_schema=True)
    assert mapped.tally.filtered == 1
    assert mapped.event == {
        "event_type": "Landed",
        "user_id": "17850",
        "device_id": "anon-1",
        "time": 1_709_294_400_000,
        "insert_id": "o-1",
        "platform": "Web",
        "language": "en",
        "event_properties": {"k": 3, "country": "NO", "Unit Price": 4.5},
        "user_properties": {"plan": "pro"},
    }


def test_only_what_is_named_is_sent():
    mapped = Mapped([row(city="Oslo")], yaml=BASIC)
    assert set(mapped.event) == {"event_type", "device_id", "time", "insert_id"}
    assert mapped.tally.columns_seen - mapped.tally.columns_used == {"n", "city"}


def test_half_a_template_and_a_mistyped_value_are_dead_letters():
    mapped = Mapped([ORDER | {"page": "{}"}, ORDER | {"unit_price": "cheap"}], yaml=FULL)
    assert sorted(mapped.reasons) == ["invalid_field", "missing_field"]


def test_where_compares_typed_and_text_values_alike():
    mapping = BASIC + "where: {n: [1, 2, 3], flag: {not: [true, null]}}"
    given = [
        row(1, flag=False),
        row(1, n="2", flag="false"),
        row(3, flag="TRUE"),
        row(3),
        row(4, flag=0),
    ]
    assert len(Mapped(given, yaml=mapping).events) == 2


def test_user_property_operators():
    mapping = BASIC + (
        "user_properties:\n  fields:\n    a: n\n    b: {column: n, operator: $add}\n"
        "    c: {value: true, operator: $unset}"
    )
    expected = {"$set": {"a": 4}, "$add": {"b": 4}, "$unset": {"c": "-"}}
    assert Mapped([row(4)], yaml=mapping).event["user_properties"] == expected


def test_identical_rows_merge_unless_kept():
    def ids(mapping, source):
        return {event["insert_id"] for event in Mapped([row(), row()], source, yaml=mapping).events}

    keep = BASIC + "identical_rows: keep"
    assert len(ids(BASIC, "a")) == 1
    assert len(ids(keep, "a")) == 2
    assert ids(keep, "here/a") == ids(keep, "there/a") != ids(keep, "here/b")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (BASIC + "user_propertes: x", "Did you mean 'user_properties'"),
        (BASIC + "city: {colum: x}", "Did you mean 'column'"),
        (BASIC + "city: {column: x, type: text}", "Choose from"),
        (BASIC + "city: {template: '{x'}", "unmatched brace"),
        (BASIC + "city: 5", "{value: ...}"),
        (BASIC + "time: again", "line 4 is repeated"),
        (BASIC + "session_id: {column: x, timezone: Europe/Berln}", "Europe/Berlin"),
        (BASIC + "session_id: {column: x, format: dd/MM/yyyy}", "not a date format"),
        (BASIC + "city: !!python/object/apply:os.getcwd []", "not valid YAML"),
        (
            "a: &a [x, x]\n"
            + "".join(
                f"{'a' * n}: &{'a' * n} [*{'a' * (n - 1)}, *{'a' * (n - 1)}]\n"
                for n in range(2, 40)
            ),
            "aliases",
        ),
        ("extends: ga4\nevent_properties: {rest: false}", "`rest: false`"),
        (BASIC + "session_id: {column: x, unit: s, type: string}", "would do nothing"),
        ("extends: segmnt", "Did you mean 'segment'"),
        ("event_type: a\ntime: t", "user_id or device_id"),
        ("- a", "key: value"),
    ],
)
def test_mistakes_in_a_mapping_file(text, words):
    with pytest.raises(UsageError) as error:
        load_mapping(event_settings(yaml=text))
    assert words in str(error.value)


@pytest.mark.parametrize("line", ['extends = "ga4"', 'where = {"a": "b"}', 'key = "order_id"'])
def test_a_setting_that_python_would_ignore_is_refused(line):
    with pytest.raises(UsageError, match=line.split()[0]):
        load_mapping(event_settings(python=f"{line}\ndef to_events(row): return row"))


@pytest.mark.parametrize(
    ("path", "has_schema"), [("custmer", True), ("custmer", False), ("account.emial", True)]
)
def test_a_misspelled_column_is_found_before_sending(path, has_schema):
    sample = row(customer="c", account={"email": "e"})
    mapping = load_mapping(event_settings(yaml=f"{BASIC}user_id: {path}"))
    with pytest.raises(UsageError, match=r"Did you mean '(customer|account\.email)'"):
        mapping.review(Shape(tuple(sample), has_schema, "f"), [sample])


def test_a_later_file_without_a_column_gives_dead_letters():
    assert Mapped([row()], yaml=BASIC + "city: city", has_schema=True).reasons == ["missing_column"]


def test_the_fingerprint_follows_meaning_and_not_layout():
    def of(**source):
        return fingerprint(identity_of(event_settings(**source).mapping))

    assert of(yaml=BASIC) == of(
        yaml="# Note\ntime: {column: time}\n" + BASIC[:-11] + "where: {n: 1}"
    )
    assert of(yaml=BASIC) == of(yaml=BASIC + "city: city")
    assert of(yaml=BASIC) != of(yaml=BASIC + "user_id: customer")
    assert of(yaml=BASIC + "user_id: {value: 0}") != of(yaml=BASIC + "user_id: {value: 1}")
    assert of(yaml="extends: ga4") == of(preset="ga4")
    assert of(python="def to_events(row): return row") == of(
        python="def to_events(row):\n  return row  # x"
    )


def test_a_python_mappings_fingerprint_is_pinned():
    """`ast.unparse` writes this one way on Python 3.11 and another on 3.12."""
    script = """def to_events(row, *, a=u"é"):\n  return {"x": f"{row['a']!r:>{a}}" f'"{1.0}'}"""
    identity = identity_of(event_settings(python=script).mapping)
    assert fingerprint(identity) == "92bf3edd3e118446"


SCRIPT = """
from datetime import UTC, datetime
from decimal import Decimal

def to_events(row):
    count = row.pop("n")
    for index in range(count):
        yield {
            "event_type": "Item",
            "device_id": "bad" if index == 2 else row["device_id"],
            "time": datetime.fromtimestamp(row["time"] / 1000, UTC),
            "event_properties": {"index": index, "share": Decimal(1) / (4 - count)},
        }
"""


def test_a_python_mapping_filters_fans_out_and_fails_by_row():
    mapped = Mapped(rows(5), python=SCRIPT)
    assert [event["time"] - T0 for event in mapped.events] == [1000, 2000, 2000, 3000, 3000]
    assert mapped.tally.filtered == 1
    assert mapped.tally.fanned_out == 3
    raised, sibling = mapped.letters
    assert raised.reason == "mapping_error"
    assert raised.row == row(4)
    assert "DivisionByZero at line 12" in raised.message
    assert sibling.reason == "id_too_short"
    assert (sibling.row) is None
    assert sibling.event["device_id"] == "bad"


def test_a_python_mapping_is_held_to_the_event_fields():
    [letter] = Mapped([row()], python="def to_events(row): return row").letters
    assert "'n' is not an event field" in letter.message


def test_siblings_that_share_an_insert_id_are_not_lost_silently():
    script = """
def to_events(row):
    same = row | {"insert_id": "same"}
    del same["n"]
    return [same | {"event_properties": {"item": item}} for item in "ab"]
"""
    run = ampfill("check", "--input", write_jsonl("f", [row()]), "--mapping", write("m.py", script))
    run.expect(delivered=1, dead_letters_by_reason={"shared_insert_id": 1})


@pytest.mark.parametrize("script", ["def to_events(:", "x = 1", "import missing_module"])
def test_a_broken_python_mapping_is_a_usage_error(script):
    with pytest.raises(UsageError):
        load_mapping(event_settings(python=script))
