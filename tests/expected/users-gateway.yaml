mapping: |
  kind: users
  user_id: customer
  latest_by: placed
  country: details.address.city
  user_properties:
    rest: true
    from: details
    exclude: [lines]
    fields: {first: {column: day, operator: $set}}
flags: --destination gateway --page_events page_view
formats: [jsonl]
rows:
- row:
    Order ID: 10000
    line: 1
    status: refunded
    customer: 50048
    email: c48@example.com
    placed: '2023-10-12 05:22:53'
    day: 14/11/2023 22:29 UTC
    epoch: 1700000001
    total: 57.01
    is_gift: false
    account: account-23
    details: {coupon: A, address: {city: Uji, zip: '611'}}
    lines: []
    note: call first
  events:
  - context: {location: {country: Uji}}
    traits:
      Order ID: 10000
      account: account-23
      address: {city: Uji, zip: '611'}
      coupon: A
      email: c48@example.com
      epoch: 1700000001
      first: 14/11/2023 22:29 UTC
      is_gift: false
      line: 1
      note: call first
      placed: '2023-10-12 05:22:53'
      status: refunded
      total: 57.01
    type: identify
    userId: '50048'
