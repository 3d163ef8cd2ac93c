"""Every kind of doubt that a run can have about its input, and every reason for a dead letter.

These tables decide the outcomes, and generate the reference. Summaries, dead letters and `--accept`
use the names, so a name never changes.
"""

import enum
from typing import NamedTuple

import msgspec


class Outcome(enum.Enum):
    MENDED = enum.auto()
    """One reading is plainly right, so ampfill takes it and counts the rows."""
    HELD = enum.auto()
    """The doubt is about a row, which becomes a dead letter. The other rows go."""
    QUESTION = enum.auto()
    """The doubt is about a column, the mapping or the run, so nothing is sent."""
    NOTE = enum.auto()
    """Amplitude ends up holding what the input says."""


class Answer(msgspec.Struct, frozen=True):
    meaning: str
    line: str
    """What to add to the command, or to the mapping if the meaning says so."""


DRAFT_A_MAPPING = Answer("To send each row once, give as the mapping the draft that this makes", "")
"""Stands for an answer that needs a mapping where there is none. Its line is the command's."""


class Doubt(NamedTuple):
    """A doubt that a row or an event carries until the verdict."""

    kind: str
    subject: str = ""
    """The column, property or file that it is about."""
    answers: tuple[Answer, ...] = ()
    """The answers that only a change to the mapping can give."""
    nearest: str = ""
    """The planned name that is most like an unplanned subject."""


Doubts = tuple[Doubt, ...]


class Question(msgspec.Struct):
    kind: str
    count: int
    message: str
    example: str
    answers: list[Answer]


NAME = "name"
"""The kind of doubt that marks one event with each new name, so that names can be counted."""

UPDATED_TABLE = Doubt("updated_table")
"""A reader gives this to every row of a table whose log shows updates."""

REWRITTEN_ROWS = Doubt("rewritten_rows")
"""A reader gives this to every row of a table that has lost rows which may have been sent."""

POINT_OR_THOUSANDS = "point_or_thousands"
"""The kind of a reader's doubt that matters only if its cell becomes an amount."""

USER_OR_DEVICE = "user_or_device"
"""The kind of doubt that is asked about only if some id is seen to be both."""
LIKE_THE_OTHER = "a distinct_id that looks like the other kind"
"""The subject of such a doubt if an earlier run may have sent the id in its other role."""

COPIED_REVENUE = "copied_revenue"
RENAMED_EVENTS = "renamed_events"
"""The kind of doubt that is asked about only if `reshape` no longer gives a type that it gave."""

VOLUME_SPIKE = "volume_spike"
OVER_MAX_EVENTS = "over_max_events"
"""The only question that `--accept` does not answer, as it is the user's own limit."""

UNPLANNED_TYPE = "unplanned_event_type"
UNPLANNED_PROPERTY = "unplanned_event_property"
UNPLANNED_USER_PROPERTY = "unplanned_user_property"
BREAKS_PLAN = "breaks_plan"
OF_THE_PLAN = (UNPLANNED_TYPE, UNPLANNED_PROPERTY, UNPLANNED_USER_PROPERTY, BREAKS_PLAN)

ACROSS_FILES = "across_files:"
"""This prefix of a held kind says that the outcome depends on whether two files overlap."""

REPEATS = frozenset(
    {"identical_revenue", "shared_key", "shared_insert_id", "shared_event_id"}
    | {"conflicting_versions"}
)
"""The kinds that hold an event because another event of its run is so like it."""

_MENDED = {
    "old_user_properties": (
        "Events over 48 hours old have user properties, or device or location fields. They got "
        "`$skip_user_properties_sync`, so that live profiles stay as they are."
    ),
    "identify_skips_sync": (
        "Under `$skip_user_properties_sync`, an `$identify` only links its ids, and a "
        "`$groupidentify` over 48 hours old is filtered."
    ),
    "time_order": "These events go in time order, because their order changes the result.",
    "identical_rows": (
        "These rows repeat another row of this run, and were merged with it. If they are separate "
        "occurrences, give the mapping a `key` or `identical_rows: keep`."
    ),
    "later_versions": (
        "A change log or an overlapping file gives these as other versions of rows that go, so "
        "they were merged with those."
    ),
    "repeated_order_skipped": (
        "A device booked the same order and amount again, and the repeats were merged with the "
        "first. To send all, extend the preset with `preset_options: {repeated_orders: send}`."
    ),
    "deleted_rows": (
        "A loader or a change log marks these rows as deleted or replaced, so they were filtered. "
        "To make events of them, use that column in `event_type`, or list its wanted values "
        "under `where`."
    ),
    "profile_table": (
        "A table of users or accounts holds no events, so its rows were filtered. To sync it, give "
        "it a mapping of its own with `kind: users` or `kind: groups`."
    ),
    "vendor_table": (
        "One of the vendor's tables that hold no events, such as discarded values or merged ids, "
        "lies among the events. Its rows were filtered."
    ),
    "without_consent": (
        "GA4 exports the events of visitors who refused consent with no id. Amplitude takes no "
        "event without one, so they were filtered."
    ),
    "intraday_table": (
        "This many GA4 intraday tables, or files of them, were passed over, because the daily "
        "table of the same day replaces them."
    ),
    "date_order": (
        "Dates such as 03/04/2024 were read in the order that this input's dates fit, or that "
        "`--date_order` gave. The ledger keeps that order for later runs."
    ),
    "spreadsheet_day": "A time such as 45366.43 was read as a spreadsheet's count of days.",
    "plain_user_properties": (
        "These events skip the sync, where Amplitude documents no operators. So `$set` and "
        "`$setOnce` became plain values, and other operators, which only change a profile, were "
        "left out."
    ),
    "session_id_unit": "A session_id in another unit was changed to milliseconds.",
    "session_id_not_a_time": (
        "Amplitude takes a session_id for the session's start. These were no time shortly before "
        "their events, and became the event property `session_id`."
    ),
    "product_without_revenue": (
        "Amplitude ignores productId and revenueType without revenue, so they became event "
        "properties."
    ),
    "not_a_browser": (
        "A project that blocks bots drops events whose user_agent is an app's, so it became the "
        "event property `user_agent`."
    ),
    "null_cell": "An unquoted NULL in delimited text was read as no value.",
    "placeholder_id": "An id such as `null` or `unknown` was left out.",
    "non_finite_number": "NaN or infinity was left out.",
    "half_character": "Text was cut in the middle of a character, which became U+FFFD.",
    "property_collision": "A column and a key of event_properties share a name. The key was used.",
    "title_skipped": "This many files had lines above their header, which were passed over.",
    "repeated_column": (
        "This many files repeat a name in their header. A repeat that differs is read as `name_2`."
    ),
    "decimal_comma": (
        "In this many files, cells like 4,99 were read as 4.99. To keep them as text, pass "
        "`--decimal point`."
    ),
    "gzip_refused": "The route cannot read gzip, so requests went plain. Pass `--gzip false`.",
}

_HELD = {
    "identical_revenue": (
        "An identical row books the same revenue, so this one is a duplicate or a second line "
        "item. A `key` or `identical_rows` in the mapping says which."
    ),
    "shared_key": (
        "Another row of this run has the same `key` and other content. If they are separate "
        "events, the key needs another column."
    ),
    "shared_insert_id": (
        "Another event has the same device, type, time and insert_id, and other content. "
        "Amplitude would keep only one of them."
    ),
    "shared_event_id": (
        "Another event has the same device, time and event_id. Amplitude would keep only one of "
        "them."
    ),
    "conflicting_versions": (
        "Two files repeat each other's rows or differ in format, and give different events for one "
        "device, type and time. This is probably another version of a row that goes. A `key` in "
        "the mapping settles that."
    ),
    "rows_in_a_cell": (
        "A quoted cell holds lines that look like rows. If its quotes are strays, correct them or "
        "pass `--dialect unquoted`."
    ),
    POINT_OR_THOUSANDS: (
        "An amount such as 1.234 may be over a thousand, as its file may have decimal commas. "
        "Export it without separators or, if that is a decimal point, pass `--decimal point`."
    ),
    "cells_not_read": (
        "A cell shows an error, is merged with another, or has a formula that was never computed. "
        "Correct it, and save the file from a spreadsheet program."
    ),
    "dressed_value": (
        "An id or a name has quotes or thousands separators, so it would not match live events. "
        "Export the column as plain text."
    ),
    "clock_change": (
        "A clock change repeated or skipped this local time, so it could be either of two "
        "instants. Export times with their offset. If accepted, it takes the earlier offset."
    ),
    "long_string": (
        "Amplitude keeps only the first 1,024 characters of a text, or of a user property's array. "
        "Shorten it, or leave the property out with `--exclude`."
    ),
    BREAKS_PLAN: (
        "The event breaks a rule of the tracking plan, so Amplitude may drop that property. "
        "Correct the row or the plan. To convert text, give the mapping's rule a `type`."
    ),
    "too_many_groups": "Amplitude drops an event's groups past 5 types or 10 values.",
    "bad_operator": (
        "Amplitude does not know this operator, or cannot apply it to this value. Spell it like "
        "`$setOnce`, and give `$add` a number, with `type: float`."
    ),
}

_QUESTIONS = {
    VOLUME_SPIKE: (
        "An input brings over 10,000 events and ten times as many as its largest recent day, and "
        "missed nights do not explain that. A join or a filter may have gone wrong."
    ),
    OVER_MAX_EVENTS: "The run has more events to send than `--max_events` allows.",
    UNPLANNED_TYPE: (
        "The tracking plan lacks these event types, so Amplitude may answer 200 and drop their "
        "events. Rename or filter them in the mapping, or plan them and export the plan again."
    ),
    UNPLANNED_PROPERTY: (
        "The tracking plan lacks these properties for their events' types, so Amplitude may "
        "answer 200 and drop them."
    ),
    UNPLANNED_USER_PROPERTY: (
        "The tracking plan lacks these user properties, so Amplitude may answer 200 and drop them."
    ),
    "overwrites_profiles": (
        "Events over 48 hours old would put their old values into today's profiles. That is right "
        "only for a project that has no live profiles yet."
    ),
    "price_by_name": (
        "Amplitude books a column named `price` as revenue on every event that has it, views "
        "included, and counts those users as paying for good."
    ),
    "email_column": (
        "A column that no mapping names is mostly email addresses, which Amplitude would keep."
    ),
    "secret_column": (
        "A column that no mapping names is named or shaped like a password, a token or a card "
        "number, which Amplitude would keep."
    ),
    "updated_rows": (
        "A change log has a row again for each update. With no `key`, each would be one more event."
    ),
    "updated_table": (
        "The table's log shows that rows get updated, so a row may be sent again as one more "
        "event. To prevent that, give the mapping a `key`: the columns that identify a row."
    ),
    "rewritten_rows": (
        "The table has replaced rows since the last run, and these events are no newer than what "
        "was sent. They are late, or they are sent rows with another id, type or time. To tell "
        "which, give the mapping a `key`: the columns that identify a row."
    ),
    "day_or_month": (
        "Dates such as 03/04/2024 can be read in more than one order, and this input's own dates "
        "do not all settle on one."
    ),
    "table_type": (
        "Neither this table's name nor its columns say which calls it holds, because a trait or "
        "a property may be named like any column. Name its file or folder after the table, or "
        "give its type."
    ),
    USER_OR_DEVICE: (
        "Nothing in these events says whether their `distinct_id` is a user's or an anonymous "
        "visitor's. Other events, or the id's form, suggest that the usual reading would make one "
        "person two."
    ),
    COPIED_REVENUE: (
        "`reshape` gives a further event with the same `revenue` as the first, so Amplitude would "
        "book it twice. Set `revenue` to None in one of them."
    ),
    RENAMED_EVENTS: (
        "An edit of `reshape` replaces a type with another, and these further events would join "
        "history that has been sent. If they went before, under another name or as the first "
        "event, they would be doubled. To leave history as it is, pass `--since` from now on."
    ),
    "resent_too_soon": (
        "Amplitude drops an event whose insert_id it has had within 7 days, and still answers "
        "200. So these events would count as delivered, and nothing in them would be corrected."
    ),
    "perhaps_deleted": (
        "A column is named like a change log's, and marks these rows with D, which may mean that "
        "they were deleted."
    ),
    "not_utf8": "A file is not UTF-8, and its encoding cannot be told from its bytes.",
    "cells_unchecked": (
        "In this kind of workbook, errors read as empty cells and codes lose their leading zeros. "
        "Saving it as .xlsx avoids that."
    ),
    "column_never_seen": (
        "The mapping names columns or properties that no row has. Correct their spelling. A rule "
        "for a column that may be absent takes `optional: true`."
    ),
    "too_many_event_types": (
        "These events have more than the 2,000 types that a project indexes, and charts would not "
        "show the rest. An id or another value may have got into their names."
    ),
    "too_many_properties": (
        "These events have more than the 2,000 event properties or 1,000 user properties that a "
        "project indexes, and charts would not show the rest."
    ),
    "too_many_property_updates": (
        "Some users have over 1,800 property updates, and Amplitude may drop those past that "
        "number in an hour."
    ),
    "clears_fields": (
        "Setting some of a user's device or location fields clears the others of that group. Map "
        "those too, or map these as user properties."
    ),
    "ignored_group_properties": (
        "Amplitude ignores group_properties except on `$groupidentify`. To set them, sync a table "
        "with `kind: groups`."
    ),
    "properties_elsewhere": (
        "These rows of a `tracks` table would go without their properties, which are only in each "
        "event's own table. To send those, give these tables as `--input` too."
    ),
    "rudderstack_messages": (
        "These are RudderStack's messages. Its connector names pages and screens in its own way, "
        "so under the `segment` preset they would not match live events."
    ),
}

_NOTES = {
    "personal_data": (
        "This many fields and properties hold what looks like email addresses, which Amplitude "
        "will keep. Exclude each, or give its rule `hash: sha256`."
    ),
    "null_words": (
        "In this many files, a word that may stand for no value was read as text. To leave it out, "
        "name it, as in `--null None`."
    ),
    "binary_as_base64": (
        "Binary values became Base64. If they are ids, export them as live events spell them."
    ),
    "typed_wrapper": (
        "A property looks like a value in DynamoDB's wrapper, and was sent as an object. If it "
        "is one, map the value inside, as in `fields: {tier: tier.S}`."
    ),
    "lone_field": (
        "These events set only some of their user's device or location fields, so the profile "
        "keeps no older value for the others of that group."
    ),
    "bot": "These events have a bot's user_agent. A project that blocks bots drops them.",
    "empty_identify": (
        "An `$identify` sets no property and links no ids, so it does nothing. Map "
        "`user_properties`, or use `kind: users`, which also clears NULLs."
    ),
    "append_on_every_event": (
        "Nearly every event appends to a user property, which keeps growing. `$postInsert` would "
        "skip repeats."
    ),
    "insert_id_as_property": (
        "Among the properties, an insert_id is only a property. To match the ids of live events, "
        "map it to `insert_id`."
    ),
    "repeated_order": (
        "An order's id comes again on another device, with another amount, or under "
        "`repeated_orders: warn`. Each of its events books revenue."
    ),
    "changed_rows_skipped": (
        "Rows that have changed since they were sent count as already sent (`--changed_rows skip`)."
    ),
    "resent_unchanged": (
        "These events went as they are within the last 7 days. Amplitude drops them as repeats, "
        "although they count as delivered."
    ),
    "changed_in_flight": (
        "This many dead letters are of rows that a run was sending when it was cut off. They may "
        "never have arrived, so look for them in Amplitude before you close them."
    ),
    "mapping_changed": "This many inputs were sent under another mapping, as was allowed.",
    "flag_ignored": "A flag can do nothing for this input or destination. Leave it out.",
    "open_transaction": (
        "A transaction that writes to the database stayed open, so the cursor was not moved past "
        "its rows. The next run reads from the same place. If this lasts, find that transaction."
    ),
    "needs_bucket_export": (
        "One hour of this run may be more than the 4 GB that the Export API serves, so `verify` "
        "will need Amplitude's S3 or GCS export, as `--export PATH`. Set that up, or spread the "
        "run over more hours with `--max_rate`. From `check` only."
    ),
    "over_daily_quota": (
        "Ids with over 500,000 events may be refused for a day, to be replayed later. From "
        "`check` only."
    ),
}

KINDS = {
    Outcome.QUESTION: _QUESTIONS,
    Outcome.HELD: _HELD,
    Outcome.MENDED: _MENDED,
    Outcome.NOTE: _NOTES,
}
"""The meaning of each kind, by its outcome."""

MEANINGS = {kind: meaning for some in KINDS.values() for kind, meaning in some.items()}
OUTCOMES = {kind: outcome for outcome, some in KINDS.items() for kind in some}
ACCEPTABLE = tuple(kind for kind in (*_QUESTIONS, *_HELD) if kind != OVER_MAX_EVENTS)


def why_held(kind: str, subject: str = "") -> str:
    """The message of a dead letter that has this kind as its reason."""
    about = f"{subject}: " if subject else ""
    return f"{about}{MEANINGS[kind]} To send it as it is, replay it with `--accept {kind}`."


class Notice(msgspec.Struct, frozen=True):
    """A warning from a reader."""

    kind: str
    message: str
    file: str | None = None
    """The file, if the warning counts files and not rows."""


OF_BAD_ROWS = {
    "unreadable_file": "Storage refused or failed. Fix the access, and run the same command.",
    "unsupported_file": "The file's format is unknown, or needs a flag that the message names.",
    "damaged_file": "The file is truncated or corrupt. Copy it again, and run the same command.",
    "row_too_large": "The row is over 16 MB. Export it without its largest column.",
    "row_too_deep": "The row is nested over 200 levels deep. Export it flatter.",
    "invalid_encoding": "The row is not valid text. Name the file's `--encoding`.",
    "invalid_json": "The row is not JSON. Correct the file, and run the same command.",
    "invalid_row": "The row is JSON, but not an object. Correct the file.",
    "invalid_quoting": "A quote is misplaced or not closed. Correct it, or set `--dialect`.",
    "wrong_cell_count": "The line has too many or too few cells. Correct it, or set `--dialect`.",
    "missing_column": "This file lacks a column that the mapping names. Mark it `optional`.",
    "mapping_error": "The Python mapping raised. Correct it, and replay with `--mapping`.",
    "missing_field": "The row has no event type, time or group. If it is an event, fill that in.",
    "missing_id": "The row has no usable user_id or device_id. If it is an event, fill one in.",
    "id_too_short": "An id is too short. Replay with a lower `--min_id_length`.",
    "rounded_id": "An id has lost digits, as 1.23E+15 has. Export the column as text.",
    "invalid_time": "The time cannot be read. Correct it or, if most fail, give `--time_format`.",
    "ambiguous_time": "The order of day and month is in doubt. Replay with `--date_order`.",
    "time_out_of_range": "The time is implausible. Set its unit, or `--min_time` or `--max_time`.",
    "invalid_field": "A field has a value of the wrong kind. The message says what to correct.",
    "too_deep": "A property is nested over 40 levels deep. Exclude it, and replay.",
    "reserved_event_type": "Amplitude reserves this name. Use `rename_events`, and replay.",
    "unsupported_by_gateway": "The event has no form as a gateway message. Change the mapping.",
    "event_too_large": "One event is over the destination's limit. Exclude its large properties.",
    "missing_key": "A column of the mapping's `key` is empty. Fill it, or choose another key.",
    "changed_since_sent": (
        "The row seems to be one that was sent, with other content. Replay with `--changed_rows "
        "skip` to close it, or with `--changed_rows send` if it is another event."
    ),
    "read_differently": (
        "An earlier release misread such rows, and may have sent this one as another event. "
        "Replay with `--changed_rows skip` if it did, or with `--changed_rows send` if not."
    ),
    "insert_id_reused": (
        "Another event of the device has the same insert_id. Delete the id from the letter, and "
        "replay it."
    ),
    "conflicting_profiles": (
        "Rows for one user or group differ. Set `latest_by` in the mapping, or export one row each."
    ),
    "rejected": "The destination refused the event. Correct it in the dead letter, and replay.",
    "blocked": "A firewall refused the event. Change the value that set it off, and replay.",
    "not_ingested": "The destination answered 200, but did not count the event. Ask it why.",
    "server_error": "The destination fails on this event alone. Replay it later, or correct it.",
    "silenced": "Amplitude has silenced the device. Ask its support to lift that, and replay.",
    "daily_quota": "The device or user is over its daily quota. Replay after 24 hours.",
}

UNREAD = frozenset(
    {"unreadable_file", "unsupported_file", "damaged_file", "row_too_large", "row_too_deep"}
    | {"invalid_encoding", "invalid_json", "invalid_row", "invalid_quoting", "wrong_cell_count"}
)
"""The reasons of letters that hold no row to replay, so that their files must be read again."""

REASONS = OF_BAD_ROWS | {
    kind: f"{MEANINGS[kind]} A replay with `--accept {kind}` sends these rows as they are."
    for kind in ACCEPTABLE
}
"""Every reason that a dead letter can have, with the kinds of doubt that can hold a row."""
