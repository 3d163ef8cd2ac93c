mapping: |
  event_type: status
  user_id: customer
  time: {column: day, format: "%d/%m/%Y %H:%M %Z"}
  key: [Order ID, line, is_gift]
  event_properties: {fields: [total, note, placed]}
  user_properties: {from: details}
formats: [jsonl, csv, parquet]
rows:
- row:
    Order ID: 10000
    line: 0
    status: paid
    customer: 50045
    placed: '2023-10-11 23:57:11'
    day: 14/11/2023 22:13 UTC
    epoch: 1700000000
    total: 35.06
    is_gift: true
    account: account-20
    details: {address: {city: Uji, zip: '611'}}
    lines:
    - {sku: S0, count: 0}
    - {sku: S1, count: 1}
    note: ''
  events:
  - event_properties: {placed: '2023-10-11 23:57:11', total: 35.06}
    event_type: paid
    time: 1699999980000
    user_id: '50045'
    user_properties: {address: {city: Uji, zip: '611'}}
    insert_id: 4c0cc4edf41283921c376648ecc9feab
    $skip_user_properties_sync: true
  differences:
  - formats: [csv]
    events:
    - {event_properties: {placed: '2023-10-11 23:57:11', total: '35.06'}}
- row:
    Order ID: 10000
    line: 1
    status: refunded
    customer: 50018
    placed: '2023-10-12 05:22:53'
    day: 14/11/2023 22:29 UTC
    epoch: 1700000001
    total: 18.94
    is_gift: true
    account: account-18
    details: {coupon: A, address: {city: Uji, zip: '611'}}
    lines:
    - {sku: S0, count: 0}
    note: call first
  events:
  - event_properties: {note: call first, placed: '2023-10-12 05:22:53', total: 18.94}
    event_type: refunded
    time: 1700000940000
    user_id: '50018'
    user_properties: {address: {city: Uji, zip: '611'}, coupon: A}
    insert_id: 11b5ccaf8f4279253e718dc23e37df65
    $skip_user_properties_sync: true
  differences:
  - formats: [csv]
    events:
    - event_properties: {note: call first, placed: '2023-10-12 05:22:53', total: '18.94'}
- row:
    Order ID: 10001
    line: 0
    status: draft
    customer: 50041
    placed: '2023-10-12 10:48:35'
    day: 14/11/2023 22:45 UTC
    epoch: 1700000002
    total: 23.63
    is_gift: true
    account: account-16
    details: {coupon: A, address: {city: Uji, zip: '611'}}
    lines:
    - {sku: S0, count: 0}
    - {sku: S1, count: 1}
  events:
  - event_properties: {placed: '2023-10-12 10:48:35', total: 23.63}
    event_type: draft
    time: 1700001900000
    user_id: '50041'
    user_properties: {address: {city: Uji, zip: '611'}, coupon: A}
    insert_id: 79620aab2005d5d864288cdd94c50c2d
    $skip_user_properties_sync: true
  differences:
  - formats: [csv]
    events:
    - {event_properties: {placed: '2023-10-12 10:48:35', total: '23.63'}}
