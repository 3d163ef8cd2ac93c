"""The keys of objects that only say what type one value has."""

DYNAMODB_KEYS = frozenset({"S", "N", "B", "BOOL", "NULL", "SS", "NS", "BS", "M", "L"})
GO_KEYS = frozenset(
    {"String", "Int16", "Int32", "Int64", "Byte", "Float64", "Bool", "Time", "UUID", "V"}
)
"""Each goes with `Valid`."""
_MONGODB = ("oid", "uuid", "date", "numberInt", "numberLong", "numberDouble", "numberDecimal")
_AVRO = ("string", "int", "long", "float", "double", "boolean")
_FIRESTORE_AND_OPENTELEMETRY = (
    *("string", "integer", "int", "double", "boolean", "bool", "null", "timestamp", "reference"),
    *("bytes", "map", "array"),
)
KEYS_OF_WRAPPERS = DYNAMODB_KEYS.union(
    GO_KEYS,
    ("Valid", *_AVRO),
    (f"${name}" for name in _MONGODB),
    (f"{name}Value" for name in _FIRESTORE_AND_OPENTELEMETRY),
)
