mapping: snowplow
formats: [tsv, jsonl, parquet]
rows:
- row:
    app_id: shop
    platform: web
    collector_tstamp: '2023-11-14 22:29:37.123000123'
    derived_tstamp: '2023-11-14 22:45:54'
    event: transaction
    event_name: link_click
    event_id: event-1
    user_id: user-033
    domain_userid: domain-33
    domain_sessionidx: '3'
    geo_country: DE
    geo_latitude: '48.1'
    page_url: https://example.com/1
    se_value: '2'
    tr_total: '19.90'
    tr_currency: EUR
    useragent: Mozilla/5.0 (Googlebot/2.1)
    contexts:
      schema: iglu:com.example/contexts/jsonschema/1-0-0
      data:
      - {schema: 'iglu:com.example/webPage/jsonschema/1-0-0', data: {id: 0}}
    derived_contexts:
      schema: iglu:com.example/contexts/jsonschema/1-0-0
      data:
      - {schema: 'iglu:com.example/form/jsonschema/1-0-0', data: {id: 9}}
  events:
  - country: Germany
    currency: EUR
    device_id: domain-33
    event_properties:
      app_id: shop
      com_example_form: {id: 9}
      com_example_web_page: {id: 0}
      domain_sessionidx: 3
      page_url: https://example.com/1
      se_value: 2.0
      tr_currency: EUR
      tr_total: 19.9
    event_type: link_click
    insert_id: event-1
    location_lat: 48.1
    platform: Web
    revenue: 19.9
    time: 1700001954000
    user_agent: Mozilla/5.0 (Googlebot/2.1)
    user_id: user-033
    $skip_user_properties_sync: true
- row:
    app_id: shop
    platform: web
    collector_tstamp: '2023-11-14 23:34:45.615000123'
    event: unstruct
    event_id: event-5
    domain_userid: domain-18
    domain_sessionidx: '3'
    geo_country: DE
    geo_latitude: '48.1'
    page_url: https://example.com/5
    se_action: play
    tr_total: '19.90'
    tr_currency: EUR
    useragent: Mozilla/5.0 (Googlebot/2.1)
    contexts: {schema: 'iglu:com.example/contexts/jsonschema/1-0-0', data: []}
    derived_contexts:
      schema: iglu:com.example/contexts/jsonschema/1-0-0
      data:
      - {schema: 'iglu:com.example/form/jsonschema/1-0-0', data: {id: 9}}
    unstruct_event:
      schema: iglu:com.example/u/jsonschema/1-0-0
      data:
        schema: iglu:com.example/click/jsonschema/1-0-0
        data: {page_url: x}
  events:
  - country: Germany
    device_id: domain-18
    event_properties:
      app_id: shop
      com_example_form: {id: 9}
      domain_sessionidx: 3
      page_url: x
      se_action: play
      tr_currency: EUR
      tr_total: 19.9
    event_type: unstruct
    insert_id: event-5
    location_lat: 48.1
    platform: Web
    time: 1700004885615
    user_agent: Mozilla/5.0 (Googlebot/2.1)
    $skip_user_properties_sync: true
- row:
    app_id: shop
    platform: web
    collector_tstamp: '2023-11-15 00:07:19.861000123'
    derived_tstamp: '2023-11-15 00:23:36'
    event: struct
    event_name: link_click
    event_id: event-7
    user_id: user-019
    domain_userid: domain-19
    domain_sessionidx: '3'
    geo_country: DE
    geo_latitude: '48.1'
    page_url: https://example.com/7
    se_action: play
    tr_total: '19.90'
    tr_currency: EUR
    useragent: curl/8.4
    contexts: {schema: 'iglu:com.example/contexts/jsonschema/1-0-0', data: []}
    derived_contexts:
      schema: iglu:com.example/contexts/jsonschema/1-0-0
      data:
      - {schema: 'iglu:com.example/form/jsonschema/1-0-0', data: {id: 9}}
    unstruct_event:
      schema: iglu:com.example/u/jsonschema/1-0-0
      data:
        schema: iglu:com.example/click/jsonschema/1-0-0
        data: {page_url: x}
  events:
  - country: Germany
    device_id: domain-19
    event_properties:
      app_id: shop
      com_example_form: {id: 9}
      domain_sessionidx: 3
      page_url: x
      se_action: play
      tr_currency: EUR
      tr_total: 19.9
      user_agent: curl/8.4
    event_type: play
    insert_id: event-7
    location_lat: 48.1
    platform: Web
    time: 1700007816000
    user_id: user-019
    $skip_user_properties_sync: true
- row:
    app_id: shop
    platform: web
    collector_tstamp: '2023-11-15 01:12:28.353000123'
    derived_tstamp: '2023-11-15 01:28:45'
    event: struct
    event_id: event-11
    domain_userid: domain-7
    domain_sessionidx: '3'
    geo_country: DE
    geo_latitude: '48.1'
    page_url: https://example.com/2
    se_value: '2'
    tr_total: '19.90'
    tr_currency: EUR
    useragent: curl/8.4
    contexts:
      schema: iglu:com.example/contexts/jsonschema/1-0-0
      data:
      - {schema: 'iglu:com.example/form/jsonschema/1-0-0', data: {id: 0}}
  events:
  - country: Germany
    device_id: domain-7
    event_properties:
      app_id: shop
      com_example_form: {id: 0}
      domain_sessionidx: 3
      page_url: https://example.com/2
      se_value: 2.0
      tr_currency: EUR
      tr_total: 19.9
      user_agent: curl/8.4
    event_type: struct
    insert_id: event-11
    location_lat: 48.1
    platform: Web
    time: 1700011725000
    $skip_user_properties_sync: true
