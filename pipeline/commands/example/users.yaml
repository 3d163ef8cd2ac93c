kind: users
user_id: id
user_properties: {rest: true}
