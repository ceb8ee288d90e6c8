"""An entry to HAR 1.2 and back. What HAR has no field for goes into fields whose names begin with `_`."""

import base64
import json
import math
import re
from collections.abc import Callable, Mapping
from dataclasses import asdict, fields
from datetime import UTC, datetime
from functools import lru_cache
from typing import Any
from urllib.parse import quote, urlencode

from monitor.engine.messages.exchange import Caller
from monitor.engine.messages.json_body import json_text, parse_json
from monitor.engine.messages.media_types import FORM
from monitor.engine.messages.message import Message
from monitor.language.unknown import Reason, Unknown
from monitor.model.checks import MODES
from monitor.recording.entries import Entry, Run
from monitor.wire.messages import Field

FORMAT = 1
Har = dict[str, Any]

_URL = re.compile(r"(https?)://(?:[^/?#@]*@)?([^/?#]*)([^#]*)", re.IGNORECASE).match
_IS_METHOD = re.compile(r"[\w!#$%&'*+.^`|~-]+", re.ASCII).fullmatch
_CHARSET = re.compile(r';\s*charset="?[\w-]+"?', re.IGNORECASE)
_NO_REPLY = Unknown(Reason.NO_REPLY, "the recording has no reply")
_NO_BODY = Unknown(Reason.NOT_RECORDED, "the body was not recorded")
_WITHOUT_BODY = (204, 304)
MAX_DURATION = 366 * 86400.0


class BadEntry(Exception):
    """Its text says what is wrong with the entry, and quotes nothing from it."""


# Writing


def to_har(entry: Entry, number: int, run: Run | None = None) -> Har:
    """`number` ties the probes to their call."""
    began = datetime.fromtimestamp(entry.began, UTC)
    start = began.timestamp()  # it is rounded, and the other times count from it
    blocked, total = max(0.0, entry.sent - start), max(0.0, entry.ended - start)
    wait = min(entry.waited, max(0.0, total - blocked))
    own = {
        "_run": asdict(run) if run else None,
        "_probe": entry.is_probe,
        "_reused": entry.is_reused,
        "_rejected": entry.was_rejected,
        "_streaming": entry.is_streaming,
        "_conflict": entry.met_other_write,
        "_callers": {source: _caller_to_har(caller) for source, caller in entry.callers.items()},
    }
    har: Har = {"_format": FORMAT, "_exchange": number, **{name: value for name, value in own.items() if value}}
    if entry.entered is not None:
        har["_entered"] = _milliseconds(entry.entered - start)
    return har | {
        "startedDateTime": began.isoformat(timespec="microseconds"),
        "time": _milliseconds(total),
        "request": _request_to_har(entry),
        "response": _reply_to_har(entry.reply),
        "cache": {},
        "timings": {
            "blocked": _milliseconds(blocked),
            "send": 0,
            "wait": _milliseconds(wait),
            "receive": _milliseconds(total - blocked - wait),
        },
    }


def _milliseconds(seconds: float) -> float:
    return round(max(0.0, seconds) * 1000, 4)


def _caller_to_har(caller: Caller) -> Har:
    return asdict(caller) | {"claims": json.loads(json_text(caller.claims))}


def _head_to_har(message_fields: list[Field]) -> Har:
    headers = [{"name": name.decode("latin-1"), "value": value.decode("latin-1")} for name, value in message_fields]
    return {"httpVersion": "HTTP/1.1", "cookies": [], "headers": headers, "headersSize": -1, "bodySize": -1}


def _request_to_har(entry: Entry) -> Har:
    request = entry.request
    har = {"method": entry.method, "url": f"{entry.scheme}://{entry.host}{entry.target}", "queryString": []}
    body = {"postData": _content_to_har(request)} if isinstance(request.content, Unknown) or request.content else {}
    return har | _head_to_har(list(request.fields)) | body


def _reply_to_har(reply: Message | Unknown) -> Har:
    har: Har = {"status": 0, "statusText": "", "redirectURL": ""}
    if isinstance(reply, Unknown):
        return har | _head_to_har([]) | {"content": {"size": 0, "mimeType": ""}, "_unknown": asdict(reply)}
    size = len(reply.content) if isinstance(reply.content, bytes) else 0
    content = {"size": size, **_content_to_har(reply)}
    return har | {"status": reply.status} | _head_to_har(list(reply.fields)) | {"content": content}


def _content_to_har(message: Message) -> Har:
    """The message has been through `redaction.py`, so its content is UTF-8."""
    media_type = message.content_headers[0]
    if isinstance(message.content, Unknown):
        return {"mimeType": media_type, "text": "", "_unknown": asdict(message.content)}
    return {"mimeType": media_type, "text": message.content.decode(errors="surrogateescape")}


# Reading


def from_har(har: object) -> Entry | None:
    """None for what is not HTTP, such as a `data:` URL. Raises BadEntry."""
    if not isinstance(har, dict):
        raise BadEntry("it is not a JSON object")
    version = har.get("_format", FORMAT)
    if version != FORMAT:
        newer = isinstance(version, int) and version > FORMAT
        raise BadEntry(f"its format, {version}, needs a later release" if newer else "its `_format` is not known")
    request, response = _member(har, "request", dict), _member(har, "response", dict)
    url, method = _URL(_member(request, "url", str, "request.")), _member(request, "method", str, "request.")
    if not _IS_METHOD(method):
        raise BadEntry("`request.method` is not a method")
    if url is None or method == "CONNECT":
        return None
    try:
        return _entry(har, method, url, _request(request), _reply(response, method))
    except (TypeError, ValueError, AttributeError, KeyError, OverflowError):
        raise BadEntry(f"{_faulty_part(har)} is not as HAR 1.2 describes it") from None


def run_of(har: Har) -> Run | None:
    """Raises BadEntry."""
    if "_run" not in har:
        return None
    written = _member(har, "_run", dict)
    known = {each.name: written.get(each.name, each.default) for each in fields(Run)}
    is_well_typed = all(type(known[each.name]) is type(each.default) for each in fields(Run))
    if not is_well_typed or not {known["mode"], known["max_mode"]} <= MODES.keys():
        raise BadEntry("`_run` is damaged")
    return Run(**known)


def _member(holder: Har, name: str, kind: type, within: str = "") -> Any:
    value = holder.get(name)
    if type(value) is not kind:
        problem = "is missing" if value is None else "has the wrong type"
        raise BadEntry(f"`{within}{name}` {problem}")
    return value


def _faulty_part(har: Har) -> str:
    """Worked out only for an error, so that reading need not say what it is doing."""
    parts: dict[str, Callable[[], object]] = {
        "`startedDateTime`": lambda: _time(har["startedDateTime"]),
        "`time`": lambda: _seconds(har.get("time")),
        "`request.headers`": lambda: _fields(har["request"]),
        "`request.postData`": lambda: _request(har["request"]),
        "`response.status`": lambda: _status(har["response"]),
        "`response.headers`": lambda: _fields(har["response"]),
        "`response.content`": lambda: _reply(har["response"], "GET"),
    }
    for name, read in parts.items():
        try:
            read()
        except (TypeError, ValueError, AttributeError, KeyError, OverflowError):
            return name
    return "`timings`, or a field that begins with `_`,"


def _entry(har: Har, method: str, url: re.Match[str], request: Message, reply: Message | Unknown) -> Entry:
    began, timings = _time(har["startedDateTime"]), har.get("timings") or {}
    ended = began + _seconds(har.get("time"))
    target = url[3] if url[3].startswith("/") else "/" + url[3]
    if " " in target:
        target = quote(target, safe="/?&=%:@!$'()*+,;[]", errors="surrogateescape")
    target.encode(errors="surrogateescape")  # or it could not have been sent
    sent = min(ended, began + _seconds(timings.get("blocked")))
    entry = Entry(method, url[1].lower(), url[2].lower(), target, request, reply, began, sent, ended)
    entry.waited = _seconds(timings.get("wait"))
    if "_format" in har:
        entry.entered = began + _seconds(har["_entered"]) if "_entered" in har else None
        entry.is_probe, entry.was_rejected = "_probe" in har, "_rejected" in har
        entry.is_streaming, entry.met_other_write = "_streaming" in har, "_conflict" in har
        entry.is_reused = "_reused" in har
        entry.callers = {source: _caller(caller) for source, caller in har.get("_callers", {}).items()}
    elif har.get("_fromCache") and isinstance(reply, Message):
        entry.reply = Unknown(Reason.CACHED_ANSWER, "the browser's cache answered")
    return entry


def _time(text: str) -> float:
    moment = datetime.fromisoformat(text)
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()


def _seconds(milliseconds: Any) -> float:
    """HAR has -1 for a phase that did not take place."""
    seconds = float(milliseconds or 0) / 1000
    if not math.isfinite(seconds) or seconds > MAX_DURATION:
        raise ValueError
    return seconds if seconds > 0 else 0.0


def _caller(har: Har) -> Caller:
    claims = parse_json(json.dumps(har["claims"]))
    roles, lapsed = (tuple(map(str, har[name])) for name in ("roles", "lapsed_roles"))
    return Caller(roles, claims if isinstance(claims, Mapping) else None, har["token_problem"], lapsed)


def _unknown(har: Har) -> Unknown:
    return Unknown(Reason(har["reason"]), str(har["detail"]), bool(har["by_client"]))


def _fields(message: Har) -> list[Field]:
    """Without the pseudo-headers of HTTP/2."""
    return [_field(each["name"], each["value"]) for each in message.get("headers") or () if each["name"][:1] != ":"]


@lru_cache(maxsize=4096)  # most headers come again and again, and then share their memory
def _field(name: str, value: str) -> Field:
    try:
        return name.encode("latin-1"), value.encode("latin-1")
    except UnicodeEncodeError:
        return name.encode(errors="replace"), value.encode(errors="replace")


def _status(response: Har) -> int:
    status = int(response["status"] or 0)
    if status > 999:
        raise ValueError
    return status


def _request(request: Har) -> Message:
    posted = request.get("postData") or {}
    if not posted.get("text") and posted.get("params"):
        pairs = [(each["name"], each.get("value") or "") for each in posted["params"]]
        return Message.decoded(0, _fields(request), urlencode(pairs).encode(), FORM)
    return _message(0, _fields(request), posted, had_body=(request.get("bodySize") or 0) > 0)


def _reply(response: Har, method: str) -> Message | Unknown:
    status, content = _status(response), response.get("content") or {}
    if status < 100:
        return _unknown(response["_unknown"]) if "_unknown" in response else _NO_REPLY
    had_body = content.get("size") != 0 and status not in _WITHOUT_BODY and method != "HEAD"
    return _message(status, _fields(response), content, had_body)


def _message(status: int, message_fields: list[Field], content: Har, had_body: bool) -> Message:
    media_type, text = content.get("mimeType") or "", content.get("text")
    if not media_type or media_type.startswith("multipart/"):  # some tools leave out the boundary
        media_type = Message(0, message_fields, b"").content_headers[0] or media_type
    body: bytes | Unknown
    if "_unknown" in content:
        body = _unknown(content["_unknown"])
    elif not text:
        body = _NO_BODY if had_body else b""
    elif content.get("encoding") == "base64":
        body = base64.b64decode(text)
    else:
        body, media_type = text.encode(errors="surrogatepass"), without_charset(media_type)
    return Message.decoded(status, message_fields, body, media_type)


def without_charset(content_type: str) -> str:
    return _CHARSET.sub("", content_type) if ";" in content_type else content_type
