mapping: snowplow
formats: [jsonl, csv, parquet, avro]
rows:
- row:
    app_id: shop
    platform: web
    collector_tstamp: '2023-11-14 22:13:20.000000123'
    event: struct
    event_name: link_click
    event_id: event-0
    user_id: user-019
    domain_userid: domain-19
    domain_sessionidx: '3'
    geo_country: DE
    geo_latitude: '48.1'
    page_url: https://example.com/0
    se_action: play
    tr_total: '19.90'
    tr_currency: EUR
    useragent: Mozilla/5.0 (X11; Linux) Firefox/120
    contexts:
      schema: iglu:com.example/contexts/jsonschema/1-0-0
      data:
      - {schema: 'iglu:com.example/webPage/jsonschema/1-0-0', data: {id: 0}}
    contexts_com_example_form_1:
    - {id: 0}
    - {id: 1}
    unstruct_event_com_example_click_1_0: {target: a}
  events:
  - country: Germany
    device_id: domain-19
    event_properties:
      app_id: shop
      com_example_form:
      - {id: 0}
      - {id: 1}
      com_example_web_page: {id: 0}
      domain_sessionidx: 3
      page_url: https://example.com/0
      se_action: play
      target: a
      tr_currency: EUR
      tr_total: 19.9
    event_type: play
    insert_id: event-0
    location_lat: 48.1
    platform: Web
    time: 1700000000000
    user_agent: Mozilla/5.0 (X11; Linux) Firefox/120
    user_id: user-019
    $skip_user_properties_sync: true
- row:
    app_id: shop
    platform: web
    collector_tstamp: '2023-11-14 22:29:37.123000123'
    derived_tstamp: '2023-11-14 22:45:54'
    event: struct
    event_id: event-1
    user_id: user-001
    domain_userid: domain-1
    domain_sessionidx: '3'
    geo_country: DE
    geo_latitude: '48.1'
    page_url: https://example.com/1
    tr_total: '19.90'
    tr_currency: EUR
    useragent: curl/8.4
    contexts: {schema: 'iglu:com.example/contexts/jsonschema/1-0-0', data: []}
    contexts_com_example_form_1: []
    unstruct_event_com_example_click_1_0: {target: a}
  events:
  - country: Germany
    device_id: domain-1
    event_properties: {app_id: shop, domain_sessionidx: 3, page_url: 'https://example.com/1', target: a,
      tr_currency: EUR, tr_total: 19.9, user_agent: curl/8.4}
    event_type: struct
    insert_id: event-1
    location_lat: 48.1
    platform: Web
    time: 1700001954000
    user_id: user-001
    $skip_user_properties_sync: true
- row:
    app_id: shop
    platform: web
    collector_tstamp: '2023-11-14 23:02:11.369000123'
    event: transaction
    event_id: event-3
    user_id: user-012
    domain_userid: domain-12
    domain_sessionidx: '3'
    geo_country: DE
    geo_latitude: '48.1'
    page_url: https://example.com/3
    tr_total: '19.90'
    tr_currency: EUR
    useragent: Mozilla/5.0 (X11; Linux) Firefox/120
    contexts: {schema: 'iglu:com.example/contexts/jsonschema/1-0-0', data: []}
    contexts_com_example_form_1:
    - {id: 0}
    unstruct_event_com_example_click_1_0: {target: a}
  events:
  - country: Germany
    currency: EUR
    device_id: domain-12
    event_properties:
      app_id: shop
      com_example_form: {id: 0}
      domain_sessionidx: 3
      page_url: https://example.com/3
      target: a
      tr_currency: EUR
      tr_total: 19.9
    event_type: transaction
    insert_id: event-3
    location_lat: 48.1
    platform: Web
    revenue: 19.9
    time: 1700002931369
    user_agent: Mozilla/5.0 (X11; Linux) Firefox/120
    user_id: user-012
    $skip_user_properties_sync: true
- row:
    app_id: shop
    platform: web
    collector_tstamp: '2023-11-14 23:51:02.738000123'
    derived_tstamp: '2023-11-15 00:07:19'
    event: transaction
    event_name: link_click
    event_id: event-6
    domain_userid: domain-5
    domain_sessionidx: '3'
    geo_country: DE
    geo_latitude: '48.1'
    page_url: https://example.com/6
    se_action: play
    se_value: '2'
    tr_total: '19.90'
    tr_currency: EUR
    useragent: Mozilla/5.0 (X11; Linux) Firefox/120
    contexts:
      schema: iglu:com.example/contexts/jsonschema/1-0-0
      data:
      - {schema: 'iglu:com.example/webPage/jsonschema/1-0-0', data: {id: 0}}
    contexts_com_example_form_1:
    - {id: 0}
    unstruct_event_com_example_click_1_0: {target: a}
  events:
  - country: Germany
    currency: EUR
    device_id: domain-5
    event_properties:
      app_id: shop
      com_example_form: {id: 0}
      com_example_web_page: {id: 0}
      domain_sessionidx: 3
      page_url: https://example.com/6
      se_action: play
      se_value: 2.0
      target: a
      tr_currency: EUR
      tr_total: 19.9
    event_type: link_click
    insert_id: event-6
    location_lat: 48.1
    platform: Web
    revenue: 19.9
    time: 1700006839000
    user_agent: Mozilla/5.0 (X11; Linux) Firefox/120
    $skip_user_properties_sync: true
