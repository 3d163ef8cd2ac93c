mapping: segment
file: groups
formats: [csv]
rows:
- row: {received_at: '2023-11-14T23:02:11.369000Z', version: 2, Size: L, userId: user-026, anonymousId: anonymous-26,
    groupId: team-2, timestamp: '2023-11-14T23:02:11.369000Z', name: Home, context_ip: 192.0.2.7,
    context_userAgent: Mozilla/5.0 (Googlebot/2.1), context_library_name: analytics-ios, context_campaign_name: spring,
    context_campaign_source: mail, context_device_id: phone-26, context_device_type: tv, context_device_advertisingId: ad-12345,
    context_os_name: Android, context_os_version: Android 14, context_location_country: US, context_location_latitude: 40.5,
    context_traits_email: a@example.com, context_sessionId: 1700000000000, revenue: 3, product_id: p1,
    currency: usd}
  events:
  - adid: ad-12345
    country: United States
    device_id: phone-26
    event_type: $groupidentify
    group_properties: {currency: usd, name: Home, product_id: p1, revenue: '3', size: L, version: '2'}
    groups: {'[Segment] Group': team-2}
    ip: 192.0.2.7
    location_lat: 40.5
    os_name: Android
    os_version: '14'
    platform: tv
    session_id: 1700000000000
    time: 1700002931369
    user_agent: Mozilla/5.0 (Googlebot/2.1)
    user_id: user-026
    insert_id: 11279f4ed71762b8c867eebb64af1877
  - adid: ad-12345
    country: United States
    device_id: phone-26
    event_type: $identify
    groups: {'[Segment] Group': team-2}
    ip: 192.0.2.7
    location_lat: 40.5
    os_name: Android
    os_version: '14'
    platform: tv
    session_id: 1700000000000
    time: 1700002931369
    user_agent: Mozilla/5.0 (Googlebot/2.1)
    user_id: user-026
    insert_id: 485612069835bf80c736533db5b1b46c
- row: {id: message-4, received_at: '2023-11-14T23:18:28.492000Z', version: 2, Size: L, anonymousId: anonymous-28,
    groupId: team-1, timestamp: '2023-11-14T23:18:28.492000Z', name: Home, context_ip: 192.0.2.7,
    context_userAgent: Mozilla/5.0 (X11; Linux) Firefox/120, context_campaign_source: mail, context_device_id: phone-28,
    context_device_type: tv, context_device_advertisingId: ad-12345, context_os_name: iPadOS, context_os_version: Android
      14, context_location_country: US, context_location_latitude: 40.5, context_traits_email: a@example.com,
    context_sessionId: 1700000000000, total: 12.0, product_id: p1, currency: usd}
  events:
  - country: United States
    device_id: phone-28
    event_type: $groupidentify
    group_properties: {currency: usd, name: Home, product_id: p1, size: L, total: '12.0', version: '2'}
    groups: {'[Segment] Group': team-1}
    idfa: ad-12345
    idfv: phone-28
    insert_id: message-4
    ip: 192.0.2.7
    location_lat: 40.5
    os_name: iPadOS
    os_version: '14'
    platform: tv
    session_id: 1700000000000
    time: 1700003908492
    user_agent: Mozilla/5.0 (X11; Linux) Firefox/120
  - country: United States
    device_id: phone-28
    event_type: $identify
    groups: {'[Segment] Group': team-1}
    idfa: ad-12345
    idfv: phone-28
    insert_id: message-4:identify
    ip: 192.0.2.7
    location_lat: 40.5
    os_name: iPadOS
    os_version: '14'
    platform: tv
    session_id: 1700000000000
    time: 1700003908492
    user_agent: Mozilla/5.0 (X11; Linux) Firefox/120
- row: {id: message-5, received_at: '2023-11-14T23:34:45.615000Z', version: 2, Size: L, userId: user-038,
    anonymousId: anonymous-38, groupId: team-2, name: Home, context_ip: 192.0.2.7, context_userAgent: Mozilla/5.0
      (X11; Linux) Firefox/120, context_page_referrer: 'https://example.org/', context_page_path: /,
    context_location_country: US, context_location_latitude: 40.5, context_sessionId: 1700000000000,
    total: 12.0}
  events: []
  dead_letter: missing_field
