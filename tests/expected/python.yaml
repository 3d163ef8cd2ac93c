mapping: |
  def to_events(row):
      if row["status"] == "draft":
          return
      base = {"user_id": row["customer"], "time": row["placed"], "event_id": row["line"]}
      yield base | {"event_type": "Ordered", "event_properties": row["details"]}
      for line in row["lines"] or ():
          yield base | {"event_type": "Line", "quantity": line["count"], "price": row["total"]}
      if row["note"]:
          yield base | {"event_type": "Noted", row["note"][:9]: 1}
flags: --timezone Europe/Berlin
formats: [jsonl, parquet]
rows:
- row:
    Order ID: 10000
    line: 0
    status: draft
    customer: 50053
    email: null
    placed: '2023-10-11 23:57:11'
    day: 14/11/2023 22:13 UTC
    epoch: 1700000000
    total: 86.53
    is_gift: true
    account: account-3
    details: {coupon: null, address: {city: Uji, zip: '611'}}
    lines: []
    note: ''
  events: []
- row:
    Order ID: 10003
    line: 0
    status: paid
    customer: 50009
    email: c9@example.com
    placed: '2023-10-13 08:31:25'
    day: 14/11/2023 23:51 UTC
    epoch: 1700000006
    total: 32.7
    is_gift: false
    account: account-9
    details: {coupon: A, address: {city: Uji, zip: '611'}}
    lines:
    - {sku: S0, count: 0}
    - {sku: S1, count: 1}
    note: ''
  events:
  - event_id: 0
    event_properties: {address: {city: Uji, zip: '611'}, coupon: A}
    event_type: Ordered
    time: 1697178685000
    user_id: '50009'
    insert_id: 87825b0d1b4a44229a871cda3ee0744c
  - {event_id: 0, event_type: Line, price: 32.7, quantity: 0, time: 1697178685000, user_id: '50009',
    insert_id: c297d3a73e836cbdb4744aee1352147c}
  - {event_id: 0, event_type: Line, price: 32.7, quantity: 1, time: 1697178685000, user_id: '50009',
    insert_id: 43075e623eb33292f459df2a6a113dfc}
