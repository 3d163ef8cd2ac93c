-- The same fields as the segment preset gives. Only the paths in use are parsed.
SELECT to_json({
  event_type: CASE type WHEN 'track' THEN event WHEN 'identify' THEN '$identify' ELSE 'Viewed ' || name END,
  time: epoch_ms(timestamp), user_id: userId, device_id: coalesce(context.device.id, anonymousId),
  insert_id: messageId, ip: context.ip, user_agent: context.userAgent, language: context.locale,
  app_version: context.app.version, os_name: context.os.name, os_version: context.os.version,
  platform: CASE WHEN context.library.name = 'analytics.js' THEN 'Web' ELSE context.device.type END,
  device_manufacturer: context.device.manufacturer, device_model: context.device.model,
  adid: context.device.advertisingId, carrier: context.network.carrier,
  country: context.location.country, city: context.location.city,
  revenue: CASE WHEN event = 'Order Completed' THEN properties->'total' END,
  event_properties: CASE WHEN context.campaign IS NULL THEN properties
    ELSE json_merge_patch(to_json(context.campaign), coalesce(properties, '{}')) END,
  user_properties: coalesce(traits, to_json({
    "$set": {campaign: context.campaign, referrer: context.page.referrer},
    "$setOnce": {initial_campaign: context.campaign, initial_referrer: context.page.referrer}}))
}) || ','
FROM read_json($path, format = 'newline_delimited', columns = {
  type: 'VARCHAR', event: 'VARCHAR', name: 'VARCHAR', timestamp: 'TIMESTAMP', userId: 'VARCHAR',
  anonymousId: 'VARCHAR', messageId: 'VARCHAR', properties: 'JSON', traits: 'JSON',
  context: 'STRUCT(ip VARCHAR, userAgent VARCHAR, locale VARCHAR, app STRUCT(version VARCHAR),
    campaign STRUCT(name VARCHAR, source VARCHAR, medium VARCHAR, term VARCHAR),
    device STRUCT(id VARCHAR, advertisingId VARCHAR, manufacturer VARCHAR, model VARCHAR, type VARCHAR),
    library STRUCT(name VARCHAR), location STRUCT(country VARCHAR, city VARCHAR),
    network STRUCT(carrier VARCHAR), os STRUCT(name VARCHAR, version VARCHAR),
    page STRUCT(referrer VARCHAR))'})
