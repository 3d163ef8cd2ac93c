mapping: ga4
flags: --destination gateway --page_events page_view
formats: [parquet]
rows:
- row:
    event_name: page_view
    event_timestamp: 1700019540000020
    event_params:
    - {key: ga_session_id, value: {int_value: 1700000007}}
    - {key: page_title, value: {string_value: Page 2}}
    - {key: currency, value: {string_value: EUR}}
    - {key: value, value: {double_value: 5.0}}
    - {key: browser, value: {string_value: its own}}
    - {key: percent, value: {int_value: 90}}
    event_value_in_usd: 3.5
    user_id: user-007
    user_pseudo_id: '55433.1700000000'
    user_properties:
    - {key: tier, value: {string_value: paid}}
    platform: IOS
    device:
      category: mobile
      operating_system: iOS
      operating_system_version: '14'
      advertising_id: ad-12345
      web_info: {browser: Safari, hostname: example.com}
    geo: {country: DE, city: (not set)}
    traffic_source: {medium: organic, source: search}
    ecommerce: {refund_value: 7.0, transaction_id: T20}
    items:
    - item_id: I6
      coupon: (not set)
      price: 20.0
      quantity: 1
      item_params:
      - {key: colour, value: {string_value: red}}
      - {key: w, value: {int_value: 2}}
      - {key: h, value: {double_value: 1.0}}
    - item_id: I6
      coupon: (not set)
      price: 20.0
      quantity: 1
      item_params:
      - {key: colour, value: {string_value: red}}
      - {key: w, value: {int_value: 2}}
      - {key: h, value: {double_value: 1.0}}
  events:
  - anonymousId: '55433.1700000000'
    context:
      device: {advertisingId: ad-12345, type: iOS}
      location: {country: Germany}
      os: {name: iOS, version: '14'}
      sessionId: 1700000007000
      traits: {tier: paid}
    messageId: 9499a7c4ed279963f458911df411d7cd
    name: Page 2
    properties:
      browser: its own
      currency: EUR
      device_category: mobile
      ga_session_id: 1700000007
      hostname: example.com
      items:
      - {colour: red, h: 1.0, item_id: I6, price: 20.0, quantity: 1, w: 2}
      - {colour: red, h: 1.0, item_id: I6, price: 20.0, quantity: 1, w: 2}
      page_title: Page 2
      percent: 90
      traffic_source_medium: organic
      traffic_source_source: search
      transaction_id: T20
      value: 5.0
    timestamp: '2023-11-15T03:39:00.000Z'
    type: page
    userId: user-007
- row:
    event_name: purchase
    event_timestamp: 1700038103000039
    batch_event_index: 0
    event_params:
    - {key: ga_session_id, value: {int_value: 1700000035}}
    - {key: page_title, value: {string_value: Page 3}}
    - {key: currency, value: {string_value: EUR}}
    - {key: value, value: {double_value: 5.0}}
    - {key: percent, value: {int_value: 90}}
    user_id: user-035
    user_pseudo_id: '277165.1700000000'
    user_properties:
    - {key: tier, value: {int_value: 2}}
    platform: IOS
    device:
      category: mobile
      operating_system: (not set)
      operating_system_version: iOS 17.1
      advertising_id: ad-12345
      web_info: {browser: Safari, hostname: example.com}
    geo: {country: DE, city: Uji}
    traffic_source: {medium: organic, source: search}
    ecommerce: {purchase_revenue_in_usd: 80.0, refund_value: 7.0, total_item_quantity: 3, transaction_id: T39}
    items: []
  events:
  - anonymousId: '277165.1700000000'
    context:
      device: {advertisingId: ad-12345, type: iOS}
      location: {city: Uji, country: Germany}
      os: {version: '17.1'}
      sessionId: 1700000035000
      traits: {tier: 2}
    event: purchase
    messageId: 6c4f3e566864b5acd8898ae5597f5467
    properties: {browser: Safari, currency: USD, device_category: mobile, ga_session_id: 1700000035,
      hostname: example.com, page_title: Page 3, percent: 90, revenue: 80.0, revenue_type: purchase,
      total_item_quantity: 3.0, traffic_source_medium: organic, traffic_source_source: search, transaction_id: T39,
      value: 5.0}
    timestamp: '2023-11-15T08:48:23.000Z'
    type: track
    userId: user-035
