"""What each dead-letter reason means, and what to do. The codes are stable."""

from transforms.core.doubts import ACCEPTABLE, MEANINGS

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
    "ambiguous_time": "Day and month could be either way round. Replay with `--time_format`.",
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

REASONS = OF_BAD_ROWS | {
    kind: f"{MEANINGS[kind]} A replay with `--accept {kind}` sends these rows as they are."
    for kind in ACCEPTABLE
}
"""With the kinds of doubt that can hold a row."""
