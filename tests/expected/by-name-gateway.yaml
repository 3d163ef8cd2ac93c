flags: --destination gateway --page_events page_view
formats: [jsonl]
rows:
- row:
    event_type: $identify
    user_id: user-009
    device_id: device-009
    time: 1700000000000
    session_id: 1700000000009
    event_id: 0
    price: 9.99
    quantity: 2
    productId: sku-1
    currency: eur
    groups: {team: team-0}
    event_properties: {sku: S0, tags: [a, b], size: {w: 1.0}}
    user_properties: {tier: free, age: 27}
    sku: ''
    weight: 89.0
  events:
  - anonymousId: device-009
    context:
      eventId: 0
      groupId: team-0
      groups: {team: team-0}
      sessionId: 1700000000009
    messageId: bff517ac83c1bd4e07e93ceb2047f1d7
    properties:
      currency: eur
      price: 9.99
      product_id: sku-1
      quantity: 2
      revenue: 19.98
      size: {w: 1.0}
      sku: S0
      tags: [a, b]
      weight: 89.0
    timestamp: '2023-11-14T22:13:20.000Z'
    traits: {age: 27, tier: free}
    type: identify
    userId: user-009
- row:
    event_type: page_view
    user_id: user-033
    device_id: device-033
    time: 1700033218000
    insert_id: id-0034
    session_id: 1700000000033
    event_id: 34
    platform: iOS
    os_name: ios
    user_agent: Mozilla/5.0 (Googlebot/2.1)
    price: 4.0
    quantity: 2
    productId: sku-1
    currency: eur
    location_lat: 48.1
    plan: '{"branch": "main"}'
    event_properties: {sku: S34, tags: [a, b], size: {w: 1.0}}
    user_properties: {tier: paid, age: 51}
    sku: S34
    weight: 39.0
  events:
  - anonymousId: device-033
    context:
      device: {type: iOS}
      eventId: 34
      location: {latitude: 48.1}
      os: {name: ios}
      plan: {branch: main}
      sessionId: 1700000000033
      traits: {age: 51, tier: paid}
      userAgent: Mozilla/5.0 (Googlebot/2.1)
    messageId: id-0034
    name: page_view
    properties:
      currency: eur
      price: 4.0
      product_id: sku-1
      quantity: 2
      revenue: 8.0
      size: {w: 1.0}
      sku: S34
      tags: [a, b]
      weight: 39.0
    timestamp: '2023-11-15T07:26:58.000Z'
    type: page
    userId: user-033
