"""A `curl` command that repeats a call, with its secrets masked."""

import json
import re
import shlex
from collections.abc import Iterator
from decimal import Decimal
from itertools import islice

from monitor.engine.evidence.masking import MASK, Masker
from monitor.engine.messages.exchange import Call
from monitor.engine.messages.media_types import FORM
from monitor.engine.messages.message import Message
from monitor.language.values import Element, Value

MAX_BODY_LENGTH = 4000
MAX_HEADERS = 50
# curl works these out itself, and a repeat is not part of the same trace.
_LEFT_TO_CURL = re.compile(r"host|content-(length|encoding)|accept-encoding|expect|trace(parent|state)")


def curl_command(call: Call, masker: Masker) -> str:
    lines = [_first_line(call, masker), *_header_options(call.message, masker)]
    if call.message.content != b"":
        lines.append(_body_option(call.message, masker))
    return " \\\n  ".join(" ".join(map(_quoted, words)) for words in lines)


def _quoted(word: str) -> str:
    """A word for a shell. Bytes that cannot be shown are escaped, so that the same bytes are sent."""
    if word.isprintable():
        return shlex.quote(word)
    escaped = (chr(byte) if 32 <= byte < 127 and byte not in b"'\\" else f"\\x{byte:02x}" for byte in _bytes_of(word))
    return f"$'{''.join(escaped)}'"


def _bytes_of(word: str) -> bytes:
    return word.encode(errors="surrogateescape")


def _first_line(call: Call, masker: Masker) -> list[str]:
    host = call.message.headers.get("host", "localhost")
    url = f"{call.scheme}://{host}{masker.target(call.path, call.query)}"
    method = call.sent_as or call.method
    method_option = ["--head"] if method == "HEAD" else ["-X", method]
    return ["curl", "--globoff", "--path-as-is", *method_option, url]


def _header_options(request: Message, masker: Masker) -> Iterator[list[str]]:
    for raw_name, raw_value in islice(request.fields, MAX_HEADERS):
        name, value = raw_name.decode("latin-1"), raw_value.strip().decode("latin-1")
        if _LEFT_TO_CURL.fullmatch(name.lower()):
            continue
        if not value:
            yield ["-H", f"{name};"]  # to curl, "Name:" would mean "leave it out"
        elif masker.is_secret_parameter(name):
            yield ["-H", f"{name}: {MASK}"]
        else:
            path, _, query = value.partition("?")  # it may be a URL, as in Referer
            yield ["-H", f"{name}: {_as_sent(masker.target(path, query))}"]


def _as_sent(value: str) -> str:
    """Header values are read as Latin-1, one character to a byte. A terminal sends UTF-8."""
    return value.encode("latin-1").decode(errors="surrogateescape")


def _body_option(request: Message, masker: Masker) -> list[str]:
    text = _body_text(request, masker)
    if text and len(text) <= MAX_BODY_LENGTH:
        return ["--data-raw", text]
    return ["--data-binary", "@body"]


def _body_text(request: Message, masker: Masker) -> str | None:
    """None for a body in which secrets cannot be found with certainty."""
    content, body = request.content, request.body
    content_type = request.headers.get("content-type", "").lower()
    if not isinstance(content, bytes) or len(content) > MAX_BODY_LENGTH or content_type.startswith("multipart/"):
        return None
    if not isinstance(body, dict | list) or isinstance(body, Element):
        return None
    is_form = content_type.startswith(FORM) and not content.lstrip().startswith((b"{", b"["))
    if not is_form:
        return _masked_json(body, masker)
    if "content-encoding" in request.headers:
        return None
    return masker.target("", content.decode(errors="replace")).removeprefix("?")


def _masked_json(value: Value, masker: Masker) -> str:
    """Written out here, since `json` cannot write a decimal as the number that it was."""
    if isinstance(value, dict):
        members = []
        for key, item in value.items():
            shown = MASK if masker.hides(key, value) else item
            members.append(f"{json.dumps(key)}: {_masked_json(shown, masker)}")
        return "{" + ", ".join(members) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(_masked_json(item, masker) for item in value) + "]"
    if isinstance(value, Decimal):
        return str(value)
    return json.dumps(masker.text(value, MAX_BODY_LENGTH) if isinstance(value, str) else value)
