"""Users' and groups' profiles, under the operators that Amplitude documents."""

from typing import Any

Json = dict[str, Any]
USER_OPERATORS = (
    *("$set", "$setOnce", "$add", "$append", "$prepend", "$unset"),
    *("$preInsert", "$postInsert", "$remove", "$clearAll"),
)
GROUP_OPERATORS = USER_OPERATORS[:6]


class Profiles:
    def __init__(self) -> None:
        self.users: dict[str, Json] = {}
        self.groups: dict[tuple[str, str], Json] = {}
        self.group_updates: list[Json] = []

    def take_event(self, event: Json) -> None:
        if event["event_type"] == "$groupidentify":
            for kind, value in (event.get("groups") or {}).items():
                self.update_group(kind, str(value), event.get("group_properties") or {})
        if event.get("user_properties") and not event.get("$skip_user_properties_sync"):
            name = event.get("user_id") or event["device_id"]
            _apply(self.users.setdefault(name, {}), event["user_properties"])

    def take_message(self, message: Json) -> None:
        traits = message.get("traits")
        if not isinstance(traits, dict):
            return
        changes = {"$set": traits, "$unset": {k: "-" for k, v in traits.items() if v is None}}
        if message["type"] == "group":
            context = message.get("context")
            kinds = context.get("groups") if isinstance(context, dict) else None
            self.update_group(next(iter(kinds or ["group"])), str(message["groupId"]), changes)
        elif message["type"] == "identify":
            name = str(message.get("userId") or message["anonymousId"])
            _apply(self.users.setdefault(name, {}), changes)

    def update_group(self, kind: str, value: str, changes: Json) -> None:
        self.group_updates.append({"group_type": kind, "group_value": value, "changes": changes})
        _apply(self.groups.setdefault((kind, value), {}), changes)


def _apply(profile: Json, changes: Json) -> None:
    if "$clearAll" in changes:
        profile.clear()
        return
    has_operators = any(name in USER_OPERATORS for name in changes)
    for operator, operands in (changes if has_operators else {"$set": changes}).items():
        if operator in USER_OPERATORS and isinstance(operands, dict):
            for name, value in operands.items():
                if operator == "$unset":
                    profile.pop(name, None)
                elif (result := _result(operator, profile.get(name), value)) is not None:
                    profile[name] = result


def _result(operator: str, old: Any, value: Any) -> Any:
    """None leaves the property as it is."""
    if value is None or operator == "$set":
        return value
    if operator == "$setOnce":
        return value if old is None else None
    if operator == "$add":
        are_numbers = all(type(one) in (int, float) for one in (old or 0, value))
        return (old or 0) + value if are_numbers else None
    held, given = _listed(old), _listed(value)
    if operator == "$remove":
        return None if old is None else [item for item in held if item not in given]
    if operator in ("$preInsert", "$postInsert"):
        given = [item for item in given if item not in held]
    return given + held if operator in ("$prepend", "$preInsert") else held + given


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [] if value is None else [value]
