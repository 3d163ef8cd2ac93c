mapping: |
  extends = "ga4"

  def reshape(event):
      if event["event_type"] == "scroll":
          return
      items = event["event_properties"].pop("items", [])
      yield event | {"event_type": event["event_type"].title()}
      for item in items:
          yield event | {"event_type": "Item", "event_properties": item, "revenue": None}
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
    event_properties: {page_location: '/a?b=1', page_title: A, term: tea}
    event_type: Page_View
    time: 1700000000000
    insert_id: a9de5243965dbe1b7df318ce3531cb75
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
  events: []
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
    event_properties: {page_location: '/a?b=1', page_title: A, term: tea, transaction_id: T-1}
    event_type: Purchase
    revenue: 10.5
    revenueType: purchase
    time: 1700000000002
    insert_id: dfe4b70bc5d6f618b053ebc1037cff09
  - currency: USD
    device_id: '261327.1700000000'
    event_properties: {item_id: A, revenueType: purchase}
    event_type: Item
    time: 1700000000002
    insert_id: 013849a2494d1d95225a7f5b11e9b48f
  - currency: USD
    device_id: '261327.1700000000'
    event_properties: {item_id: B, revenueType: purchase}
    event_type: Item
    time: 1700000000002
    insert_id: 00d4c8b8769c205b275c07a76fe419a0
