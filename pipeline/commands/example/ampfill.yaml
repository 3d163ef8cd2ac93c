inputs:
  events: {input: events.jsonl}
  users: {input: users.csv, mapping: users.yaml}
