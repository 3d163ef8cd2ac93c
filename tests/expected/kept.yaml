mapping: '{event_type: {value: Ordered}, device_id: account, time: epoch, identical_rows: keep}'
flags: --keep_scientific_ids
formats: [jsonl, avro]
rows:
- row:
    Order ID: 10000
    line: 0
    status: paid
    customer: 50039
    email: c39@example.com
    placed: '2023-10-11 23:57:11'
    day: 14/11/2023 22:13 UTC
    epoch: 1700000000
    total: 22.36
    is_gift: false
    account: account-14
    details: {coupon: A, address: {city: Uji, zip: '611'}}
    lines: []
    note: ''
  events:
  - {device_id: account-14, event_type: Ordered, time: 1700000000000, insert_id: ac15f83b6e03f86b214ccfcfb8d47d4b}
  differences:
  - formats: [avro]
    events:
    - {insert_id: efe132fe0a7b96b18f2085bbb89588d2}
