"""JSON as text, for the store, the websocket and the terminal. What is not finite becomes null."""

import orjson


def as_json(content: object) -> str:
    return orjson.dumps(content, option=orjson.OPT_SERIALIZE_NUMPY).decode()
