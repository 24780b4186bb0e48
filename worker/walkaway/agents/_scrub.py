"""Keeping tokens out of prompts, even when an API echoes them."""

import re
from collections.abc import Collection
from typing import Any

# All three parts are demanded: many APIs' cursors are base64 JSON, and the model needs those.
_SIGNED_JWT = re.compile(r"(?<![\w-])eyJ[\w-]{8,}\.eyJ[\w-]+\.[\w-]+", re.ASCII)
_MARK = "[redacted]"


def scrub(value: Any, tokens: Collection[str]) -> Any:
    """JSON data without `tokens`, and without any signed JWT."""
    if isinstance(value, str):
        for token in tokens:
            value = value.replace(token, _MARK)
        return _SIGNED_JWT.sub(_MARK, value)
    if isinstance(value, list):
        return [scrub(item, tokens) for item in value]
    if isinstance(value, dict):
        return {scrub(key, tokens): scrub(item, tokens) for key, item in value.items()}
    return value
