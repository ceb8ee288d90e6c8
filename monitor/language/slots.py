"""From a value to the text that fills a variable of a path."""

from collections.abc import Sequence

from monitor.language.functions import to_string
from monitor.language.paths import Segments
from monitor.language.values import Mismatch, Text, Value, is_number, type_name


def slot_text(value: Value) -> str | None:
    """None for a value that names nothing. Raises Mismatch."""
    if value is None or value == "":
        return None
    if not (is_number(value) or isinstance(value, str)):
        raise Mismatch(f"a path takes text or a number, not {type_name(value)}")
    text = to_string(value)
    return Segments.of(text.split("/")) if "/" in text else Text(text)


def slot_texts(values: Sequence[Value]) -> tuple[str, ...] | None:
    """None if any of them names nothing."""
    texts = tuple(text for text in map(slot_text, values) if text is not None)
    return texts if len(texts) == len(values) else None
