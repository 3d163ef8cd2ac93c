formats: [jsonl, json, csv, parquet, orc, avro, xlsx]
rows:
- row:
    event_type: page_view
    device_id: device-037
    time: 1700000000000
    insert_id: id-0000
    session_id: 1700000000037
    os_name: ios
    user_agent: Mozilla/5.0 (Googlebot/2.1)
    price: 4.0
    location_lat: 48.1
    plan: premium
    groups: {team: team-1}
    event_properties: {sku: S0, tags: [a, b], size: {w: 1.0}}
    user_properties: {tier: paid, age: 55}
    sku: ''
    weight: 70.75
  events:
  - device_id: device-037
    event_properties:
      plan: premium
      size: {w: 1.0}
      sku: S0
      tags: [a, b]
      weight: 70.75
    event_type: page_view
    groups: {team: team-1}
    insert_id: id-0000
    location_lat: 48.1
    os_name: ios
    price: 4.0
    session_id: 1700000000037
    time: 1700000000000
    user_agent: Mozilla/5.0 (Googlebot/2.1)
    user_properties: {age: 55, tier: paid}
    $skip_user_properties_sync: true
  differences:
  - formats: [csv]
    events:
    - event_properties:
        plan: premium
        size: {w: 1.0}
        sku: S0
        tags: [a, b]
        weight: '70.75'
- row:
    event_type: Bought
    user_id: user-003
    device_id: device-003
    time: 1700000977000
    insert_id: id-0001
    session_id: 1700000000003
    event_id: 1
    platform: web
    os_name: ios
    user_agent: curl/8.4
    quantity: 2
    productId: sku-1
    plan: '{"branch": "main"}'
    event_properties: {sku: S1, tags: [a, b], size: {w: 1.0}}
    user_properties: {}
    sku: other
    weight: 93.0
  events:
  - device_id: device-003
    event_id: 1
    event_properties:
      productId: sku-1
      size: {w: 1.0}
      sku: S1
      tags: [a, b]
      user_agent: curl/8.4
      weight: 93.0
    event_type: Bought
    insert_id: id-0001
    os_name: ios
    plan: {branch: main}
    platform: web
    quantity: 2
    session_id: 1700000000003
    time: 1700000977000
    user_id: user-003
    $skip_user_properties_sync: true
  differences:
  - formats: [csv]
    events:
    - event_properties:
        productId: sku-1
        size: {w: 1.0}
        sku: S1
        tags: [a, b]
        user_agent: curl/8.4
        weight: '93.0'
- row:
    event_type: Clicked
    device_id: device-029
    time: 1700006839000
    session_id: 1700000000029
    platform: web
    price: 4.0
    quantity: 2
    currency: eur
    location_lat: 48.1
    plan: premium
    event_properties: {sku: S7, tags: [a, b], size: {w: 1.0}}
    user_properties: {tier: paid, age: 47}
    sku: other
    weight: 69.5
  events:
  - currency: EUR
    device_id: device-029
    event_properties:
      plan: premium
      size: {w: 1.0}
      sku: S7
      tags: [a, b]
      weight: 69.5
    event_type: Clicked
    location_lat: 48.1
    platform: web
    price: 4.0
    quantity: 2
    session_id: 1700000000029
    time: 1700006839000
    user_properties: {age: 47, tier: paid}
    insert_id: f6636776dc91335daf0dbbabe0385540
    $skip_user_properties_sync: true
  differences:
  - formats: [csv]
    events:
    - event_properties:
        plan: premium
        size: {w: 1.0}
        sku: S7
        tags: [a, b]
        weight: '69.5'
      insert_id: f7ded7df159c3f931cd05f6e3fe98b07
- row:
    event_type: $identify
    user_id: user-026
    device_id: device-026
    time: 1700016609000
    session_id: 1700000000026
    event_id: 17
    platform: web
    user_agent: Mozilla/5.0 (Googlebot/2.1)
    price: 9.99
    productId: sku-1
    currency: eur
    location_lat: 48.1
    plan: premium
    groups: {team: team-2}
    event_properties: {sku: S17, tags: [a, b], size: {w: 1.0}}
    user_properties: {tier: paid, age: 44}
    sku: S17
    weight: 49.25
  events:
  - currency: EUR
    device_id: device-026
    event_id: 17
    event_properties:
      plan: premium
      size: {w: 1.0}
      sku: S17
      tags: [a, b]
      weight: 49.25
    event_type: $identify
    groups: {team: team-2}
    location_lat: 48.1
    platform: web
    price: 9.99
    productId: sku-1
    session_id: 1700000000026
    time: 1700016609000
    user_agent: Mozilla/5.0 (Googlebot/2.1)
    user_id: user-026
    user_properties: {age: 44, tier: paid}
    insert_id: 8ef9ed98b2a6ba8bb231af972db6cdf8
  differences:
  - formats: [csv]
    events:
    - event_properties:
        plan: premium
        size: {w: 1.0}
        sku: S17
        tags: [a, b]
        weight: '49.25'
      insert_id: 7980b1831f03bf21abfb19acce781814
