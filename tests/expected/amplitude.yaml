mapping: amplitude
formats: [jsonl, csv, parquet]
rows:
- row:
    device_id: device-039
    session_id: 1700000000039
    user_properties: {tier: paid}
    event_type: $groupidentify
    id: 0
    _fivetran_synced: '2023-11-14T22:13:20.000000Z'
    event_id: 0
    event_time: '2023-11-14 22:13:20.000000'
    event_properties: {sku: S0, tags: [a, b], size: {w: 1.0}}
    groups: {team: [a-team, b-team]}
    group_properties: {seats: 3}
    country: US
    version_name: '4.2'
  events: []
- row:
    device_id: device-006
    session_id: -1
    user_properties: {tier: free}
    event_type: Clicked
    uuid: uuid-1
    id: 1
    _fivetran_synced: '2023-11-14T22:13:20.000000Z'
    event_id: 1
    event_time: '2023-11-14 22:29:37.123000'
    event_properties: {sku: S1, tags: [a, b], size: {w: 1.0}}
    groups: {team: [a-team, b-team]}
    group_properties: {seats: 3}
    country: US
    version_name: '4.2'
  events:
  - app_version: '4.2'
    country: US
    device_id: device-006
    event_id: 1
    event_properties: {size: {w: 1.0}, sku: S1, tags: [a, b]}
    event_type: Clicked
    groups: {team: [a-team, b-team]}
    insert_id: uuid-1
    session_id: -1
    time: 1700000977123
    user_properties: {tier: free}
    $skip_user_properties_sync: true
- row:
    device_id: device-013
    session_id: -1
    user_properties: {tier: paid}
    event_type: Bought
    uuid: uuid-18
    id: 18
    _fivetran_synced: '2023-11-14T22:13:20.000000Z'
    event_id: 18
    event_time: '2023-11-15 03:06:28.214000'
    event_properties:
      sku: S18
      tags: [a, b]
      size: {w: 1.0}
      $quantity: 2
      $productId: p1
    groups: {team: [a-team, b-team]}
    group_properties: {seats: 3}
    country: US
    version_name: '4.2'
  events:
  - app_version: '4.2'
    country: US
    device_id: device-013
    event_id: 18
    event_properties:
      $productId: p1
      $quantity: 2
      size: {w: 1.0}
      sku: S18
      tags: [a, b]
    event_type: Bought
    groups: {team: [a-team, b-team]}
    insert_id: uuid-18
    session_id: -1
    time: 1700017588214
    user_properties: {tier: paid}
    $skip_user_properties_sync: true
- row:
    user_id: user-018
    device_id: device-018
    session_id: 1700000000018
    user_properties: {age: 36}
    event_type: Bought
    $insert_id: id-0019
    uuid: uuid-19
    id: 19
    _fivetran_synced: '2023-11-14T22:13:20.000000Z'
    event_time: '2023-11-15 03:22:45.337000'
    event_properties:
      sku: S19
      tags: [a, b]
      size: {w: 1.0}
      $revenue: 9.0
      $price: 4.5
      $quantity: 2
      $productId: p1
    groups: {team: [a-team, b-team]}
    group_properties: {seats: 3}
    country: US
    version_name: '4.2'
  events:
  - app_version: '4.2'
    country: US
    device_id: device-018
    event_id: 19
    event_properties: {size: {w: 1.0}, sku: S19, tags: [a, b]}
    event_type: Bought
    groups: {team: [a-team, b-team]}
    insert_id: id-0019
    price: 4.5
    productId: p1
    quantity: 2
    revenue: 9.0
    session_id: 1700000000018
    time: 1700018565337
    user_id: user-018
    user_properties: {age: 36}
    $skip_user_properties_sync: true
