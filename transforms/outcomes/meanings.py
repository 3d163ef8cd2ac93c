"""What each dead-letter reason and warning means, and what to do. The codes are stable."""

REASONS = {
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

WARNINGS = {
    "title_skipped": "This many files had lines above their header, which were passed over.",
    "repeated_column": (
        "This many files repeat a name in their header. A repeat that differs is read as `name_2`."
    ),
    "encoding_guessed": (
        "This many files were read as Windows-1252. If that is wrong, set `--encoding`."
    ),
    "decimal_comma": (
        "In this many files, cells like 4,99 were read as 4.99. To keep them as text, pass "
        "`--decimal point`."
    ),
    "null_words": (
        "In this many files, a word that may stand for no value was read as text. To leave it out, "
        "name it, as in `--null NULL`."
    ),
    "binary_as_base64": (
        "Binary values became Base64. If they are ids, export them as live events spell them."
    ),
    "dressed_value": (
        "An id or a name has quotes or thousands separators, and was sent so. It will not match "
        "live events: export the column as plain text."
    ),
    "cells_not_read": (
        "This many cells show something that was not read. Correct errors, unmerge and fill cells, "
        "and save the file from a spreadsheet program so that formulas are computed."
    ),
    "cells_unchecked": (
        "This many workbooks are of a kind whose errors read as empty cells, and whose codes lose "
        "their leading zeros. Save them as .xlsx."
    ),
    "flag_ignored": "A flag can do nothing for this input or destination. Leave it out.",
    "open_transaction": (
        "A transaction that writes to the database stayed open, so the cursor was not moved past "
        "its rows. The next run reads from the same place. If this lasts, find that transaction."
    ),
    "typed_wrapper": (
        "A property looks like a value in DynamoDB's wrapper, and was sent as an object. If it "
        "is one, map the value inside, as in `fields: {tier: tier.S}`."
    ),
    "half_character": "Text was cut in the middle of a character, which became U+FFFD.",
    "column_never_seen": "The mapping names columns that no row had. Check their spelling.",
    "clock_change": (
        "A local time was repeated or skipped by a clock change. The earlier offset was used."
    ),
    "placeholder_id": "An id such as `null` or `unknown` was left out.",
    "session_id_not_a_number": "A session_id was not a number, and became an event property.",
    "non_finite_number": "NaN or infinity was left out.",
    "property_collision": "A column and a key of event_properties share a name. The key was used.",
    "personal_data": (
        "This many fields and properties hold what looks like email addresses, which Amplitude "
        "will keep. Exclude each, or give its rule `hash: sha256`."
    ),
    "long_string": "Amplitude cuts strings at 1,024 characters.",
    "too_many_groups": "Amplitude ignores groups past 5 types or 10 values in an event.",
    "product_without_revenue": (
        "Amplitude uses productId and revenueType only with price or revenue."
    ),
    "siblings_share_insert_id": "One row's events share an insert_id, so Amplitude keeps only one.",
    "siblings_share_event_id": (
        "One row's events share an event_id, so Amplitude may keep only one."
    ),
    "old_user_properties": (
        "Events over a day old carry user properties, which will overwrite live profiles. To "
        "prevent that, pass `--skip_user_properties_sync`."
    ),
    "old_identify": (
        "`$identify` events over a day old will overwrite live profiles with old values. To sync "
        "today's values, send the users table with `kind: users`. To replay history, pass "
        "`--order time`."
    ),
    "empty_identify": (
        "An `$identify` sets no property and links no ids, so it does nothing. Map "
        "`user_properties`, or use `kind: users`, which also clears NULLs."
    ),
    "price_by_name": (
        "A column named `price` books revenue on each of its events, views included. If that is "
        "meant, write `price: price` in a mapping. Otherwise map it as an event property."
    ),
    "shared_event_id": (
        "Different events share a device, time and event_id, so Amplitude keeps only one. Leave "
        "`event_id` out of the mapping."
    ),
    "identify_skips_sync": (
        "An `$identify` that skips the sync of user properties changes nothing. Send identifies "
        "without `--skip_user_properties_sync`, or use `kind: users`."
    ),
    "too_many_property_updates": (
        "This many users have over 1,800 property updates in an hour, so Amplitude may drop some. "
        "Pass `--skip_user_properties_sync`, and sync profiles with `kind: users`."
    ),
    "long_array": "Amplitude cuts a user property's whole array at 1,024 characters. Shorten it.",
    "not_a_browser": (
        "A project that blocks bots drops events whose user_agent is no browser's. Leave "
        "`user_agent` out of the mapping, or write `user_agent: null` where it extends a preset."
    ),
    "bad_operator": (
        "Amplitude does not know this operator, or cannot apply it to this value. Spell it like "
        "`$setOnce`, and give `$add` a number, with `type: float`."
    ),
    "append_on_every_event": (
        "Nearly every event appends to a user property, which grows until Amplitude cuts it. Use "
        "`$postInsert`, which skips repeats, or `$set`."
    ),
    "session_id_in_seconds": (
        "Amplitude takes a session_id for its start in milliseconds, so these sessions would last "
        "decades. Map it as `{column: NAME, unit: s}`."
    ),
    "session_id_not_a_time": (
        "Amplitude takes a session_id for the session's start in milliseconds, and these are no "
        "such time. Map the column that holds the start, as `{column: NAME, unit: us}` if it is "
        "in microseconds, or send the id as an event property. With a preset, extend it with "
        "`session_id: null`."
    ),
    "lone_device_field": (
        "One device field alone clears the user's others, such as the platform and the model. "
        "Map those too, send it as a property or, for events, pass `--skip_user_properties_sync`."
    ),
    "lone_location_field": (
        "One of country, region, city and dma alone clears the user's others. Map those too, "
        "send it as a property or, for events, pass `--skip_user_properties_sync`."
    ),
    "lone_platform": (
        "`platform` alone clears the user's other device fields, such as the OS and the model. "
        "Map those too, or pass `--skip_user_properties_sync`."
    ),
    "insert_id_as_property": (
        "Among the properties, an insert_id prevents no duplicate. Map it to `insert_id` or `key`, "
        "or exclude it."
    ),
    "ignored_group_properties": (
        "Amplitude ignores group_properties except on `$groupidentify`. Use `kind: groups`."
    ),
    "too_many_event_types": "A project indexes only 2,000 event types.",
    "too_many_event_properties": "A project indexes only 2,000 event properties.",
    "too_many_user_properties": "A project indexes only 1,000 user properties.",
    "mapping_changed": "This many inputs were sent under another mapping, and may be duplicated.",
    "gzip_refused": "The route cannot read gzip, so requests went plain. Pass `--gzip false`.",
    "rows_in_a_cell": (
        "This many quoted cells hold lines that look like rows, which were not sent as events. If "
        "the quotes are strays, correct them or pass `--dialect unquoted`."
    ),
    "identical_rows": (
        "Identical events will merge into one. If they are separate occurrences, set "
        "`identical_rows: keep` in a mapping. From `check` only."
    ),
    "shared_insert_id": (
        "Different events of one device share an insert_id, and Amplitude keeps only the first. "
        "Only that one was sent. Map a unique column or none, or write `insert_id: null` where "
        "the mapping extends a preset."
    ),
    "shared_key": (
        "Rows with the same `key` differ, and only the first was sent. If they are separate "
        "events, add a column to the key."
    ),
    "changed_rows_skipped": (
        "Rows that have changed since they were sent count as already sent (`--changed_rows skip`)."
    ),
    "changed_in_flight": (
        "Rows that a run was sending when it was cut off have changed since. They may never have "
        "arrived, so look for them in Amplitude before you close their dead letters."
    ),
    "repeated_order_skipped": (
        "A device booked the same order and amount again, and only the earliest was sent. To send "
        "all, extend the preset with `preset_options: {repeated_orders: send}`."
    ),
    "repeated_order": (
        "An order's id comes again, and each of its events books revenue. To send one for each "
        "device and amount, extend the preset with `preset_options: {repeated_orders: skip}`."
    ),
    "properties_elsewhere": (
        "These rows of a `tracks` table go without properties, which are only in each event's own "
        "table. Give those tables as `--input` too."
    ),
    "profile_table": (
        "A table of users or accounts holds no events, and its rows count as filtered. To sync "
        "it, give it a mapping of its own with `kind: users` or `kind: groups`."
    ),
    "rudderstack_messages": (
        "These are RudderStack's, whose connector names pages and screens in its own way. To "
        "match its live events, pass `--mapping rudderstack`."
    ),
    "versions_in_one_run": (
        "Different files have different events for one device, type and time, and all of them go. "
        "If they are versions of one row, name its `key` in the mapping."
    ),
    "deleted_rows": (
        "A loader has marked these rows as deleted. To leave them out, add the example's `where` "
        "to the mapping, which `ampfill init` drafts."
    ),
    "changes_left_out": (
        "A change log's deletions, and its copies of rows before an update, count as filtered. To "
        "make events of them, use the example's column in `event_type`, or list its wanted values "
        "under `where`."
    ),
    "updated_rows": (
        "A change log has a row again for each update, and each is sent as another event. Give "
        "the mapping a `key`, or add the example's `where`."
    ),
    "needs_time_order": (
        "Events that set user properties or identity are out of time order, and Amplitude applies "
        "them as they arrive. Pass `--order time`. From `check` only."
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
