flags: --since 2023-11-15 --until 2023-11-18 --skip_user_properties_sync --order time
formats: [jsonl]
rows:
- row:
    event_type: page_view
    device_id: device-024
    time: 1700000000000
    session_id: -1
    platform: web
    user_agent: Mozilla/5.0 (X11; Linux) Firefox/120
    productId: sku-1
    currency: eur
    plan: '{"branch": "main"}'
    groups: {team: team-0}
    event_properties: {sku: S0, tags: [a, b], size: {w: 1.0}}
    user_properties: {tier: free, age: 42}
    sku: other
    weight: 47.0
  events: []
- row:
    event_type: Clicked
    user_id: user-027
    device_id: device-027
    time: 1700011724000
    session_id: -1
    event_id: 12
    platform: iOS
    os_name: ios
    user_agent: curl/8.4
    price: 4.0
    currency: eur
    location_lat: 48.1
    plan: '{"branch": "main"}'
    groups: {team: team-0}
    event_properties: {sku: S12, tags: [a, b], size: {w: 1.0}}
    user_properties: {tier: paid}
    sku: S12
    weight: 84.0
  events:
  - currency: EUR
    device_id: device-027
    event_id: 12
    event_properties:
      size: {w: 1.0}
      sku: S12
      tags: [a, b]
      user_agent: curl/8.4
      weight: 84.0
    event_type: Clicked
    groups: {team: team-0}
    location_lat: 48.1
    os_name: ios
    plan: {branch: main}
    platform: iOS
    price: 4.0
    session_id: -1
    time: 1700011724000
    user_id: user-027
    user_properties: {tier: paid}
    insert_id: 992b592e3915ee44ab5798083dace083
    $skip_user_properties_sync: true
- row:
    event_type: page_view
    user_id: user-039
    device_id: device-039
    time: 1700038103000
    insert_id: id-0039
    session_id: 1700000000
    event_id: 39
    price: 4.0
    quantity: 2
    productId: sku-1
    currency: eur
    plan: premium
    groups: {team: team-0}
    event_properties: {sku: S39, tags: [a, b], size: {w: 1.0}}
    user_properties: {age: 57}
    sku: other
    weight: 67.25
  events:
  - currency: EUR
    device_id: device-039
    event_id: 39
    event_properties:
      plan: premium
      size: {w: 1.0}
      sku: S39
      tags: [a, b]
      weight: 67.25
    event_type: page_view
    groups: {team: team-0}
    insert_id: id-0039
    price: 4.0
    productId: sku-1
    quantity: 2
    session_id: 1700000000000
    time: 1700038103000
    user_id: user-039
    user_properties: {age: 57}
    $skip_user_properties_sync: true
