mapping: segment
flags: --destination gateway --page_events page_view
formats: [jsonl]
rows:
- row:
    type: track
    event: Clicked
    messageId: message-3
    anonymousId: anonymous-18
    groupId: team-0
    timestamp: '2023-11-14T23:02:11.369000Z'
    originalTimestamp: '2023-11-14T23:02:11+02:00'
    channel: server
    integrations: {All: false}
    context:
      ip: 192.0.2.7
      userAgent: Mozilla/5.0 (X11; Linux) Firefox/120
      library: {name: analytics.js}
      campaign: {source: mail}
      page: {referrer: 'https://example.org/', path: /}
      os: {name: Android, version: Android 14}
      traits: {email: a@example.com, utm_source: own}
    properties: {name: Home, total: 12.0, product_id: p1, currency: usd}
    traits: {}
  events: []
- row:
    type: track
    event: Order Completed
    name: Pricing
    messageId: message-4
    userId: user-018
    anonymousId: anonymous-18
    groupId: team-0
    timestamp: '2023-11-14T23:18:28.492000Z'
    originalTimestamp: '2023-11-14T23:18:28+02:00'
    channel: server
    integrations: {}
    context:
      ip: 192.0.2.7
      library: {name: analytics-ios}
      campaign: {name: spring, source: mail}
      page: {referrer: '', path: /}
      device: {id: phone-18, type: ios, advertisingId: ad-12345}
      os: {name: Android, version: Android 14}
      location: {country: US, latitude: 40.5}
      traits: {email: a@example.com, utm_source: own}
      sessionId: 1700000000000
    properties: {name: Home, total: 12.0, product_id: p1, currency: usd}
    traits: {plan: pro}
  events:
  - anonymousId: phone-18
    context:
      device: {advertisingId: ad-12345, idfv: phone-18, type: iOS}
      ip: 192.0.2.7
      location: {country: United States, latitude: 40.5}
      os: {name: Android, version: '14'}
      sessionId: 1700000000000
      traits: {plan: pro}
    event: Order Completed
    messageId: message-4
    properties: {currency: usd, name: Home, product_id: p1, revenue: 12.0, total: 12.0, utm_campaign: spring,
      utm_source: mail}
    timestamp: '2023-11-14T23:18:28.492Z'
    type: track
    userId: user-018
- row:
    type: group
    event: Clicked
    messageId: message-55
    anonymousId: anonymous-8
    groupId: team-2
    originalTimestamp: '2023-11-15T13:09:01+02:00'
    channel: web
    integrations: {All: true}
    context:
      ip: 192.0.2.7
      userAgent: Mozilla/5.0 (Googlebot/2.1)
      campaign: {name: spring, source: mail}
      device: {id: phone-8, type: android, advertisingId: ad-12345}
      os: {name: iPadOS, version: Android 14}
      location: {country: US, latitude: 40.5}
      traits: {email: a@example.com, utm_source: own}
    properties: {name: Home, currency: usd}
    traits: {plan: pro}
  events:
  - anonymousId: phone-8
    context:
      device: {advertisingId: ad-12345, idfv: phone-8, type: Android}
      groupId: team-2
      groups: {'[Segment] Group': team-2}
      ip: 192.0.2.7
      location: {country: United States, latitude: 40.5}
      os: {name: iPadOS, version: '14'}
      userAgent: Mozilla/5.0 (Googlebot/2.1)
    groupId: team-2
    messageId: message-55
    timestamp: '2023-11-15T11:09:01.000Z'
    traits: {plan: pro}
    type: group
  - anonymousId: phone-8
    context:
      device: {advertisingId: ad-12345, idfv: phone-8, type: Android}
      groupId: team-2
      groups: {'[Segment] Group': team-2}
      ip: 192.0.2.7
      location: {country: United States, latitude: 40.5}
      os: {name: iPadOS, version: '14'}
      userAgent: Mozilla/5.0 (Googlebot/2.1)
    messageId: message-55:identify
    timestamp: '2023-11-15T11:09:01.000Z'
    type: identify
