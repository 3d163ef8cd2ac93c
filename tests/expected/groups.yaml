mapping: |
  kind: groups
  group_type: {value: account}
  group_value: Order ID
  latest_by: epoch
  group_properties: {fields: [total, note, details]}
formats: [jsonl, parquet]
rows:
- row:
    Order ID: 10000
    line: 0
    status: paid
    customer: 50058
    email: c58@example.com
    placed: '2023-10-11 23:57:11'
    day: 14/11/2023 22:13 UTC
    epoch: 1700000000
    total: 56.79
    is_gift: false
    account: account-8
    details: {coupon: A, address: {city: Uji, zip: '611'}}
    lines:
    - {sku: S0, count: 0}
    - {sku: S1, count: 1}
  events:
  - group_properties:
      $set:
        details: {address: {city: Uji, zip: '611'}, coupon: A}
        total: 56.79
      $unset: {note: '-'}
    group_type: account
    group_value: '10000'
- row:
    Order ID: 10001
    line: 1
    status: draft
    customer: 50006
    placed: '2023-10-12 16:14:18'
    day: 14/11/2023 23:02 UTC
    epoch: 1700000003
    total: 53.93
    is_gift: true
    account: account-6
    details: {coupon: A, address: {city: Uji, zip: '611'}}
    lines: []
    note: call first
  events:
  - group_properties:
      $set:
        details: {address: {city: Uji, zip: '611'}, coupon: A}
        note: call first
        total: 53.93
    group_type: account
    group_value: '10001'
