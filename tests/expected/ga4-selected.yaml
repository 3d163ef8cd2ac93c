mapping: |
  extends: ga4
  event_properties: {only: [page_*, transaction_id], exclude: ["*title"], rename: {transaction_id: order}}
formats: [jsonl, parquet]
rows:
- row:
    event_name: page_view
    event_timestamp: 1700000000000000
    user_pseudo_id: '261327.1700000000'
    event_params:
    - key: page_location
      value: {string_value: '/a?b=1'}
    - key: page_title
      value: {string_value: A}
    - key: term
      value: {string_value: tea}
  events:
  - device_id: '261327.1700000000'
    event_properties: {page_location: '/a?b=1'}
    event_type: page_view
    time: 1700000000000
    insert_id: 8532e3c22766231c4d89e79aa9c6e6d3
- row:
    event_name: scroll
    event_timestamp: 1700000000001000
    user_pseudo_id: '261327.1700000000'
    event_params:
    - key: page_location
      value: {string_value: '/a?b=1'}
    - key: page_title
      value: {string_value: A}
    - key: term
      value: {string_value: tea}
  events:
  - device_id: '261327.1700000000'
    event_properties: {page_location: '/a?b=1'}
    event_type: scroll
    time: 1700000000001
    insert_id: 7b697652459f629208a73482c3a60d36
- row:
    event_name: purchase
    event_timestamp: 1700000000002000
    user_pseudo_id: '261327.1700000000'
    event_params:
    - key: page_location
      value: {string_value: '/a?b=1'}
    - key: page_title
      value: {string_value: A}
    - key: term
      value: {string_value: tea}
    ecommerce: {transaction_id: T-1, purchase_revenue_in_usd: 10.5}
    items:
    - {item_id: A}
    - {item_id: B}
  events:
  - currency: USD
    device_id: '261327.1700000000'
    event_properties: {order: T-1, page_location: '/a?b=1'}
    event_type: purchase
    revenue: 10.5
    revenueType: purchase
    time: 1700000000002
    insert_id: 953a342245a049e31e4ab1c73d93a599
