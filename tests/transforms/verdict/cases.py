"""Ordinary mistakes, each as an input. Its doubtful rows come after any number of clean ones."""

import csv
import io
from collections.abc import Callable
from typing import NamedTuple

import openpyxl

from tests.support import T0, jsonl, row, write
from tests.transforms.read.lakehouse.tables import Delta, Iceberg, orders

HASH = "$2b$12$" + "h4sh" * 13
CARD = "4111 1111 1111 1111"
COLUMNS = "event_type: event_type\ndevice_id: device_id\ntime: time\n"


def clean(count):
    return [row(n, devices=5_000, time=T0 - 1 - n) for n in range(count)]


def odd(number=0, **more):
    """A row of a device that no clean row has."""
    return row(number, device_id="odd-device", n=-1 - number) | more


def as_csv(rows, columns=()):
    text = io.StringIO()
    names = dict.fromkeys([*row(), *columns, *(name for one in rows for name in one)])
    writer = csv.DictWriter(text, names, lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()


def with_mapping(mapping):
    return ["--mapping", write("mapping.yaml", mapping)] if mapping else []


def in_jsonl(*rows, mapping="", flags=()):
    def make(before):
        return [write("in/f.jsonl", jsonl([*clean(before), *rows])), *with_mapping(mapping), *flags]

    return make


def in_csv(*rows, mapping=""):
    return lambda before: [
        write("in/f.csv", as_csv([*clean(before), *rows])),
        *with_mapping(mapping),
    ]


def in_csv_lines(lines):
    """With a column `note` at their end."""
    return lambda before: [write("in/f.csv", as_csv(clean(before), ["note"]).encode() + lines)]


def in_two_files(first, second, mapping=""):
    def make(before):
        write("in/a.jsonl", jsonl([*clean(before), *first]))
        write("in/b.jsonl", jsonl(second))
        return ["in", *with_mapping(mapping)]

    return make


def in_a_sheet(before):
    write("in/a.jsonl", jsonl(clean(before)))
    book = openpyxl.Workbook()
    for cells in ([*row(), "total"], [*odd(0).values(), 5], [*odd(1).values(), "#DIV/0!"]):
        book.active.append(cells)
    book.save("in/b.xlsx")
    return ["in"]


def in_an_updated(kind, mapping="", key=""):
    def make(before):
        table, given = kind(), orders(range(before + 3))
        if key:
            table.append(given.append_column(key, given["n"]), schema_mode="merge")
        else:
            table.append(given)
        table.update({before + 1}, "changed")
        return [table.path, *with_mapping(mapping)]

    return make


def track(number, **more):
    ids = {"anonymousId": f"anonymous-{number % 5_000}", "messageId": f"message-{number}"}
    return {"type": "track", "event": "Clicked", "timestamp": T0 + number * 1000, **ids} | more


def in_segment(*messages):
    def make(before):
        given = [*(track(-1 - n) for n in range(before)), *messages]
        return [write("in/f.jsonl", jsonl(given)), "--mapping", "segment"]

    return make


def order(number):
    properties = {"order_id": "A-1", "total": 30}
    return track(number, anonymousId="odd-device", event="Order Completed", properties=properties)


class Asked(NamedTuple):
    kind: str
    count: int | None
    """None if it is about every row."""
    make: Callable
    """Writes the input, after so many clean rows, and gives it with its flags."""


def identify(number):
    return odd(number, event_type="$identify", user_id="odd-user", user_properties={"plan": "free"})


LOGGED = [odd(0, id=-1, _change_type="insert"), odd(9, id=-1, _change_type="update_postimage")]


def in_a_change_log(before):
    given = [*(one | {"id": one["n"]} for one in clean(before)), *LOGGED]
    mapping = with_mapping(COLUMNS + "where: {event_type: [Clicked]}\n")
    return [write("in/f.jsonl", jsonl(given)), *mapping]


REST = COLUMNS + "event_properties: {rest: true}\n"
QUESTIONS = {
    "old events in time order": Asked(
        "overwrites_profiles",
        2,
        in_jsonl(
            odd(0, user_properties={"plan": "free"}), odd(1, city="Oslo"), flags=["--order=time"]
        ),
    ),
    "old identifies": Asked("overwrites_profiles", 2, in_jsonl(identify(0), identify(1))),
    "a price on views": Asked("price_by_name", 2, in_csv(odd(0, price=5), odd(1, price=7))),
    "a change log": Asked("updated_rows", 1, in_csv(*LOGGED)),
    "a change log with a mapping": Asked("updated_rows", 1, in_a_change_log),
    "a D that may be a deletion": Asked(
        "perhaps_deleted", 1, in_csv(odd(operation="D"), mapping=REST)
    ),
    "an updated Delta table": Asked("updated_table", None, in_an_updated(Delta, key="order_id")),
    "an updated table with no id": Asked("updated_table", None, in_an_updated(Delta)),
    "an updated Iceberg table": Asked("updated_table", None, in_an_updated(Iceberg, COLUMNS)),
    "email addresses": Asked(
        "email_column",
        2,
        in_csv(odd(0, contact="ada@example.com"), odd(1, contact="lin@example.com")),
    ),
    "email addresses in the rest": Asked(
        "email_column", 1, in_jsonl(odd(**{"Sent To": "ada@example.com"}), mapping=REST)
    ),
    "a password": Asked("secret_column", 1, in_csv(odd(passwordHash="c0ffee"))),
    "a hash by its shape": Asked("secret_column", 1, in_jsonl(odd(digest=HASH), mapping=REST)),
    "a card number": Asked("secret_column", 1, in_csv(odd(paid_with=CARD))),
    "a token in an object": Asked(
        "secret_column", 1, in_jsonl(odd(request={"auth_token": "c0ffee"}))
    ),
    "a column beside a vendor's": Asked("secret_column", 1, in_segment(track(0, api_key="c0ffee"))),
    "too many types": Asked(
        "too_many_event_types",
        2_002,
        in_jsonl(*(odd(n, event_type=f"Saw {n}") for n in range(2_001))),
    ),
    "too many properties": Asked(
        "too_many_properties",
        1_001,
        in_jsonl(*(odd(n, user_properties={f"saw {n}": True}) for n in range(1_001))),
    ),
    "Windows-1252": Asked(
        "not_utf8", 1, in_csv_lines(f"Clicked,odd-device,{T0},-1,café\n".encode("cp1252"))
    ),
    "RudderStack's messages": Asked("rudderstack_messages", 1, in_segment(track(0, rudderId="r"))),
}


class Held(NamedTuple):
    reason: str
    sent: int
    """Of the doubtful rows. One is held."""
    make: Callable


KEYED = COLUMNS + "key: [id]\nevent_properties: {fields: [n]}\n"
HELD = {
    "two versions in overlapping files": Held(
        "conflicting_versions", 2, in_two_files([odd(0), odd(1, v=1)], [odd(0), odd(1, v=2)])
    ),
    "identical rows with revenue": Held("identical_revenue", 1, in_csv(*[odd(revenue=9)] * 2)),
    "the same in two parts of an export": Held(
        "identical_revenue", 2, in_two_files([odd(revenue=9)], [odd(1), odd(revenue=9)])
    ),
    "a shared key": Held(
        "shared_key",
        1,
        lambda before: [
            write(
                "in/f",
                jsonl(
                    [
                        *(one | {"id": one["n"]} for one in clean(before)),
                        odd(0, id=-1),
                        odd(1, id=-1),
                    ]
                ),
            ),
            *with_mapping(KEYED),
        ],
    ),
    "a shared insert_id": Held(
        "shared_insert_id", 1, in_jsonl(odd(insert_id="a", sku=1), odd(insert_id="a", sku=2))
    ),
    "a shared event_id": Held(
        "shared_event_id", 1, in_jsonl(odd(event_id=7, sku=1), odd(event_id=7, sku=2))
    ),
    "rows inside a stray quote": Held(
        "rows_in_a_cell",
        0,
        in_csv_lines(
            b"".join(b"Clicked,odd-device,%d,-1,%b\n" % (T0, n) for n in (b'"a', b"b", b'c"'))
        ),
    ),
    "an error in a sheet": Held("cells_not_read", 1, in_a_sheet),
    "an id in quotes": Held("dressed_value", 0, in_jsonl(odd(user_id='"user-1"'))),
    "an id with separators": Held("dressed_value", 0, in_csv(odd(user_id="1,234,567"))),
    "a text that Amplitude would cut": Held("long_string", 0, in_jsonl(odd(url="x" * 1_025))),
}


class Mended(NamedTuple):
    kind: str
    events: list[dict]
    """For each doubtful row that goes, some of its fields. None stands for an absent one."""
    make: Callable


SKIPS, SYNCS = {"$skip_user_properties_sync": True}, {"$skip_user_properties_sync": None}
MENDED = {
    "old profiles": Mended(
        "old_user_properties",
        [SKIPS, SKIPS, SKIPS, SYNCS, SYNCS],
        in_jsonl(
            odd(0, user_properties={"plan": "free"}),
            odd(1, platform="iOS"),
            odd(2, ip="192.0.2.1"),
            odd(3, user_properties={"$setOnce": {"plan": "free"}}),
            odd(4),
        ),
    ),
    "a device that changes hands": Mended(
        "time_order",
        [{"user_id": "first-user"}, {"user_id": None}, {"user_id": "second-user"}],
        in_jsonl(odd(2, user_id="second-user"), odd(1), odd(0, user_id="first-user")),
    ),
    "sessions in seconds and microseconds": Mended(
        "session_id_unit",
        [{"session_id": T0 - 60_000}] * 2,
        in_csv(odd(0, session_id=T0 // 1000 - 60), odd(1, session_id=(T0 - 60_000) * 1000)),
    ),
    "sessions that are counted": Mended(
        "session_id_not_a_time",
        [{"session_id": None, "event_properties": {"n": -1, "session_id": 3}}],
        in_jsonl(odd(session_id=3)),
    ),
    "deleted rows": Mended(
        "deleted_rows",
        [{"time": T0}],
        in_csv(odd(0, _fivetran_deleted="false"), odd(1, _fivetran_deleted="true")),
    ),
    "a reloaded page": Mended(
        "repeated_order_skipped", [{"time": T0, "revenue": 30}], in_segment(order(9), order(0))
    ),
    "identical rows": Mended("identical_rows", [{"time": T0}], in_csv(odd(), odd())),
    "NULL": Mended(
        "null_cell",
        [
            {"event_properties": {"n": "-1", **note}}
            for note in ({}, {"note": "NULL"}, {"note": "NA"}, {"note": "None"})
        ],
        in_csv_lines(
            b"".join(
                b"Clicked,odd-device,%d,-1,%b\n" % (T0 + n, word)
                for n, word in enumerate((b"NULL", b'"NULL"', b"NA", b"None"))
            )
        ),
    ),
}
