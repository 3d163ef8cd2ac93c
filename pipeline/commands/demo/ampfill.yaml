inputs:
  events: {input: events.jsonl, skip_user_properties_sync: true}
  users: {input: users.csv, mapping: users.yaml}
