mapping: ga4
formats: [csv, parquet]
rows:
- row: {event_name: purchase, event_timestamp: 1700001954000002, batch_event_index: 3, user_pseudo_id: '150461.1700000000',
    platform: WEB, device_category: mobile, device_operating_system: (not set), device_operating_system_version: '14',
    device_advertising_id: ad-12345, device_web_info_browser: Safari, device_web_info_hostname: '',
    geo_country: Japan, geo_city: Uji, traffic_source_medium: organic, traffic_source_source: search,
    ecommerce_purchase_revenue_in_usd: 80.0, ecommerce_refund_value: 7.0, ecommerce_total_item_quantity: 3,
    ecommerce_transaction_id: (not set), param_ga_session_id: 1700000000, PARAM_Currency: USD}
  events:
  - adid: ad-12345
    city: Uji
    country: Japan
    currency: USD
    device_id: '150461.1700000000'
    event_properties: {browser: Safari, currency: USD, device_category: mobile, ga_session_id: '1700000000',
      total_item_quantity: 3.0, traffic_source_medium: organic, traffic_source_source: search}
    event_type: purchase
    os_version: '14'
    platform: Web
    revenue: 80.0
    revenueType: purchase
    session_id: 1700000000000
    time: 1700001954000
    insert_id: cec86019f61289845b7e06c6319a1484
    $skip_user_properties_sync: true
  differences:
  - formats: [parquet]
    events:
    - event_properties: {browser: Safari, currency: USD, device_category: mobile, ga_session_id: 1700000000,
        total_item_quantity: 3.0, traffic_source_medium: organic, traffic_source_source: search}
      insert_id: 452459abfb1af25fa1b9247fc5aa8e7f
- row: {event_name: refund, event_timestamp: 1700039080000040, batch_event_index: 3, event_value_in_usd: 3.5,
    user_id: user-022, user_pseudo_id: '174218.1700000000', platform: IOS, device_category: mobile,
    device_operating_system: iOS, device_operating_system_version: iOS 17.1, device_advertising_id: ad-12345,
    device_web_info_browser: Safari, device_web_info_hostname: example.com, geo_country: Japan, geo_city: (not
      set), traffic_source_medium: organic, traffic_source_source: search, ecommerce_refund_value: 7.0,
    ecommerce_transaction_id: T40, param_ga_session_id: 1700000000, PARAM_Currency: USD}
  events:
  - country: Japan
    currency: USD
    device_id: '174218.1700000000'
    event_properties: {browser: Safari, currency: USD, device_category: mobile, ga_session_id: '1700000000',
      hostname: example.com, traffic_source_medium: organic, traffic_source_source: search, transaction_id: T40}
    event_type: refund
    idfa: ad-12345
    os_name: iOS
    os_version: '17.1'
    platform: iOS
    revenue: -3.5
    revenueType: refund
    session_id: 1700000000000
    time: 1700039080000
    user_id: user-022
    insert_id: b8c2902126cc8f3d7b321aae61919132
    $skip_user_properties_sync: true
  differences:
  - formats: [parquet]
    events:
    - event_properties: {browser: Safari, currency: USD, device_category: mobile, ga_session_id: 1700000000,
        hostname: example.com, traffic_source_medium: organic, traffic_source_source: search, transaction_id: T40}
      insert_id: ae6118f17d72a95dec0b2b30ca9b487d
