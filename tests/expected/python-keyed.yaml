mapping: |
  key = ['epoch']

  def to_events(row):
      if row["status"] == "draft":
          return
      base = {"user_id": row["customer"], "time": row["placed"], "event_id": row["line"]}
      yield base | {"event_type": "Ordered", "event_properties": row["details"]}
      for line in row["lines"] or ():
          yield base | {"event_type": "Line", "quantity": line["count"], "price": row["total"]}
      if row["note"]:
          yield base | {"event_type": "Noted", row["note"][:9]: 1}
formats: [jsonl]
rows:
- row:
    Order ID: 10000
    line: 0
    status: draft
    customer: 50056
    email: null
    placed: '2023-10-11 23:57:11'
    day: 14/11/2023 22:13 UTC
    epoch: 1700000000
    total: 67.36
    is_gift: true
    account: account-6
    details: {coupon: A, address: {city: Uji, zip: '611'}}
    lines:
    - {sku: S0, count: 0}
    - {sku: S1, count: 1}
    note: call first
  events: []
- row:
    Order ID: 10000
    line: 1
    status: paid
    customer: 50018
    email: null
    placed: '2023-10-12 05:22:53'
    day: 14/11/2023 22:29 UTC
    epoch: 1700000001
    total: 5.43
    is_gift: false
    account: account-18
    details: {coupon: A, address: {city: Uji, zip: '611'}}
    lines:
    - {sku: S0, count: 0}
    - {sku: S1, count: 1}
    note: call first
  events:
  - event_id: 1
    event_properties: {address: {city: Uji, zip: '611'}, coupon: A}
    event_type: Ordered
    time: 1697088173000
    user_id: '50018'
    insert_id: 733596b362430fb65db0a52f8a674f1a
  - {event_id: 1, event_type: Line, price: 5.43, quantity: 0, time: 1697088173000, user_id: '50018',
    insert_id: 168c2e00d13f234dac3bb873fd3ac385}
  - {event_id: 1, event_type: Line, price: 5.43, quantity: 1, time: 1697088173000, user_id: '50018',
    insert_id: 756889d71d6960fea0fbbf3e54ea5a09}
  dead_letter: invalid_field
