mapping: segment
file: identifies
formats: [csv]
rows:
- row: {id: message-1, received_at: '2023-11-14T22:29:37.123000Z', version: 2, Size: L, userId: user-000,
    anonymousId: anonymous-0, groupId: team-0, name: Home, context_ip: 192.0.2.7, context_library_name: analytics-ios,
    context_campaign_name: spring, context_page_referrer: '', context_page_path: /, context_device_id: phone-0,
    context_device_type: tv, context_device_advertisingId: ad-12345, context_os_name: iPadOS, context_os_version: Android
      14, context_location_country: US, context_location_latitude: 40.5, context_sessionId: 1700000000000,
    revenue: 3, currency: dollars}
  events: []
  dead_letter: missing_field
- row: {id: message-3, received_at: '2023-11-14T23:02:11.369000Z', version: 2, Size: L, anonymousId: anonymous-12,
    groupId: team-0, timestamp: '2023-11-14T23:02:11.369000Z', name: Home, context_ip: 192.0.2.7,
    context_campaign_name: spring, context_campaign_source: mail, context_page_referrer: '', context_page_path: /,
    context_device_id: phone-12, context_device_type: android, context_device_advertisingId: ad-12345,
    context_os_name: iPadOS, context_os_version: Android 14, context_location_country: US, context_location_latitude: 40.5,
    context_traits_email: a@example.com, context_sessionId: 1700000000000, total: 12.0, revenue: 3,
    product_id: p1}
  events:
  - country: United States
    device_id: phone-12
    event_type: $identify
    idfa: ad-12345
    idfv: phone-12
    insert_id: message-3
    ip: 192.0.2.7
    location_lat: 40.5
    os_name: iPadOS
    os_version: '14'
    platform: Android
    session_id: 1700000000000
    time: 1700002931369
    user_properties:
      $set: {groupid: team-0, name: Home, product_id: p1, revenue: '3', size: L, total: '12.0', utm_campaign: spring,
        utm_source: mail, version: '2'}
      $setOnce: {initial_utm_campaign: spring, initial_utm_source: mail}
- row: {received_at: '2023-11-15T03:06:28.214000Z', version: 2, Size: L, userId: user-035, anonymousId: anonymous-35,
    groupId: team-2, timestamp: '2023-11-15T03:06:28.214000Z', name: Pricing, context_ip: 192.0.2.7,
    context_library_name: analytics.js, context_page_referrer: '', context_page_path: /, context_device_id: phone-35,
    context_device_type: tv, context_device_advertisingId: ad-12345, context_traits_email: a@example.com,
    context_traits_utm_source: own, context_sessionId: 1700000000000, total: 12.0, product_id: p1,
    currency: usd}
  events:
  - adid: ad-12345
    device_id: phone-35
    event_type: $identify
    ip: 192.0.2.7
    platform: Web
    session_id: 1700000000000
    time: 1700017588214
    user_id: user-035
    user_properties: {currency: usd, groupid: team-2, name: Pricing, product_id: p1, size: L, total: '12.0',
      version: '2'}
    insert_id: 7c92b7bf08c987d624d51f8fd9baaadd
