flags: --null NULL
file: a=1/sku=2/f
formats: [jsonl, csv, parquet]
rows:
- row:
    event_type: Clicked
    device_id: device-008
    time: 1700000977000
    insert_id: id-0001
    session_id: -1
    event_id: 1
    os_name: ios
    user_agent: Mozilla/5.0 (X11; Linux) Firefox/120
    price: 4.0
    quantity: 2
    location_lat: 48.1
    plan: '{"branch": "main"}'
    groups: {team: team-2}
    event_properties: {sku: S1, tags: [a, b], size: {w: 1.0}}
    user_properties: {tier: paid, age: 26}
    sku: S1
    weight: 22.75
  events:
  - device_id: device-008
    event_id: 1
    event_properties:
      a: '1'
      size: {w: 1.0}
      sku: S1
      tags: [a, b]
      weight: 22.75
    event_type: Clicked
    groups: {team: team-2}
    insert_id: id-0001
    location_lat: 48.1
    os_name: ios
    plan: {branch: main}
    price: 4.0
    quantity: 2
    session_id: -1
    time: 1700000977000
    user_agent: Mozilla/5.0 (X11; Linux) Firefox/120
    user_properties: {age: 26, tier: paid}
    $skip_user_properties_sync: true
  differences:
  - formats: [csv]
    events:
    - event_properties:
        a: '1'
        size: {w: 1.0}
        sku: S1
        tags: [a, b]
        weight: '22.75'
- row:
    event_type: $identify
    user_id: user-012
    device_id: device-012
    time: 1700041034000
    session_id: 1700000000
    platform: iOS
    os_name: ios
    price: 9.99
    productId: sku-1
    currency: eur
    location_lat: 48.1
    plan: premium
    event_properties: {sku: S42, tags: [a, b], size: {w: 1.0}}
    user_properties: {tier: paid}
    sku: other
    weight: 9.25
  events:
  - currency: EUR
    device_id: device-012
    event_properties:
      a: '1'
      plan: premium
      size: {w: 1.0}
      sku: S42
      tags: [a, b]
      weight: 9.25
    event_type: $identify
    location_lat: 48.1
    os_name: ios
    platform: iOS
    price: 9.99
    productId: sku-1
    session_id: 1700000000000
    time: 1700041034000
    user_id: user-012
    user_properties: {tier: paid}
    insert_id: b078d775d48fe991a94c2106dc4975e8
  differences:
  - formats: [csv]
    events:
    - event_properties:
        a: '1'
        plan: premium
        size: {w: 1.0}
        sku: S42
        tags: [a, b]
        weight: '9.25'
      insert_id: 29b59b2b5793a69aa3d9e42cf22bf35f
