mapping: ga4
formats: [jsonl, csv, parquet, orc, avro]
rows:
- row:
    event_name: page_view
    event_timestamp: 1700000000000000
    batch_event_index: 3
    event_params:
    - {key: page_title, value: {string_value: Page 0}}
    - {key: currency, value: {string_value: EUR}}
    - {key: value, value: {double_value: 5.0}}
    - {key: browser, value: {string_value: its own}}
    - {key: percent, value: {int_value: 90}}
    user_id: user-033
    user_pseudo_id: '261327.1700000000'
    user_properties: []
    platform: ANDROID
    device:
      category: mobile
      operating_system: iOS
      operating_system_version: '14'
      advertising_id: ad-12345
      web_info: {browser: Safari, hostname: ''}
    geo: {country: Japan, city: Uji}
    traffic_source: {medium: organic, source: search}
    ecommerce: {refund_value: 7.0, total_item_quantity: 3, transaction_id: T0}
    items:
    - item_id: I0
      coupon: (not set)
      price: 20.0
      quantity: 1
      item_params:
      - {key: colour, value: {string_value: red}}
      - {key: w, value: {int_value: 2}}
      - {key: h, value: {double_value: 1.0}}
  events:
  - adid: ad-12345
    city: Uji
    country: Japan
    device_id: '261327.1700000000'
    event_properties:
      browser: its own
      currency: EUR
      device_category: mobile
      items:
      - {colour: red, h: 1.0, item_id: I0, price: 20.0, quantity: 1, w: 2}
      page_title: Page 0
      percent: 90
      total_item_quantity: 3.0
      traffic_source_medium: organic
      traffic_source_source: search
      transaction_id: T0
      value: 5.0
    event_type: page_view
    os_name: iOS
    os_version: '14'
    platform: Android
    time: 1700000000000
    user_id: user-033
    insert_id: 609440e5880c791882ca0f69bc902e03
    $skip_user_properties_sync: true
- row:
    event_name: purchase
    event_timestamp: 1700005862000006
    batch_event_index: 0
    event_params:
    - {key: ga_session_id, value: {int_value: 1700000002}}
    - {key: page_title, value: {string_value: Page 6}}
    - {key: currency, value: {string_value: EUR}}
    - {key: value, value: {double_value: 5.0}}
    - {key: browser, value: {string_value: its own}}
    - {key: percent, value: {int_value: 90}}
    user_pseudo_id: '15838.1700000000'
    user_properties:
    - {key: tier, value: {double_value: 0.5}}
    platform: WEB
    device:
      category: mobile
      operating_system: (not set)
      operating_system_version: '14'
      web_info: {browser: Safari, hostname: ''}
    geo: {country: Japan, city: (not set)}
    traffic_source: {medium: organic, source: search}
    ecommerce: {purchase_revenue_in_usd: 80.0, purchase_revenue: 72.5, transaction_id: T6}
    items: []
  events:
  - country: Japan
    currency: USD
    device_id: '15838.1700000000'
    event_properties: {browser: its own, currency: EUR, device_category: mobile, ga_session_id: 1700000002,
      page_title: Page 6, percent: 90, traffic_source_medium: organic, traffic_source_source: search,
      transaction_id: T6, value: 5.0}
    event_type: purchase
    os_version: '14'
    platform: Web
    revenue: 80.0
    revenueType: purchase
    session_id: 1700000002000
    time: 1700005862000
    user_properties: {tier: 0.5}
    insert_id: 8068a3c45d7c4c50fe257b71c2b3ce3f
    $skip_user_properties_sync: true
- row:
    event_name: view_item
    event_timestamp: 1700011724000012
    event_params:
    - {key: page_title, value: {string_value: Page 3}}
    - {key: value, value: {double_value: 5.0}}
    - {key: browser, value: {string_value: its own}}
    - {key: percent, value: {int_value: 90}}
    event_value_in_usd: 3.5
    user_id: user-022
    user_pseudo_id: '174218.1700000000'
    user_properties: []
    platform: IOS
    device:
      category: mobile
      operating_system: (not set)
      operating_system_version: '14'
      advertising_id: ad-12345
      web_info: {browser: Safari, hostname: example.com}
    geo: {country: Japan, city: (not set)}
    traffic_source: {medium: organic, source: search}
    ecommerce: {refund_value: 7.0, total_item_quantity: 3, transaction_id: (not set)}
    items: []
  events:
  - country: Japan
    device_id: '174218.1700000000'
    event_properties: {browser: its own, device_category: mobile, hostname: example.com, page_title: Page
        3, percent: 90, total_item_quantity: 3.0, traffic_source_medium: organic, traffic_source_source: search,
      value: 5.0}
    event_type: view_item
    idfa: ad-12345
    os_version: '14'
    platform: iOS
    time: 1700011724000
    user_id: user-022
    insert_id: 18961620c3f4d2a8f1523a064588de60
    $skip_user_properties_sync: true
- row:
    event_name: refund
    event_timestamp: 1700037126000038
    batch_event_index: 3
    event_params:
    - {key: ga_session_id, value: {int_value: 1700000037}}
    - {key: currency, value: {string_value: EUR}}
    - {key: value, value: {double_value: 5.0}}
    - {key: percent, value: {int_value: 90}}
    event_value_in_usd: 3.5
    user_id: user-037
    user_pseudo_id: '293003.1700000000'
    user_properties:
    - {key: tier, value: {double_value: 0.5}}
    platform: ANDROID
    device:
      category: mobile
      operating_system: iOS
      operating_system_version: '14'
      web_info: {browser: Safari, hostname: example.com}
    geo: {country: Japan, city: Uji}
    traffic_source: {medium: organic, source: search}
    ecommerce: {purchase_revenue_in_usd: 80.0, total_item_quantity: 3, transaction_id: (not set)}
    items:
    - item_id: I3
      coupon: (not set)
      price: 20.0
      quantity: 1
      item_params:
      - {key: colour, value: {string_value: red}}
      - {key: w, value: {int_value: 2}}
      - {key: h, value: {double_value: 1.0}}
  events:
  - city: Uji
    country: Japan
    currency: USD
    device_id: '293003.1700000000'
    event_properties:
      browser: Safari
      currency: EUR
      device_category: mobile
      ga_session_id: 1700000037
      hostname: example.com
      items:
      - {colour: red, h: 1.0, item_id: I3, price: 20.0, quantity: 1, w: 2}
      percent: 90
      total_item_quantity: 3.0
      traffic_source_medium: organic
      traffic_source_source: search
      value: 5.0
    event_type: refund
    os_name: iOS
    os_version: '14'
    platform: Android
    revenue: -3.5
    revenueType: refund
    session_id: 1700000037000
    time: 1700037126000
    user_id: user-037
    user_properties: {tier: 0.5}
    insert_id: e1af7319abe8ac6574b3cb15f98ecdd3
    $skip_user_properties_sync: true
