"""Take the secrets out of an exchange, and leave the rest as it was.

Each secret becomes `***` and a keyed hash, so two calls by one caller still look alike, and a stored password still
equals the one that was sent. The key is random and is never written down, so a guess cannot be tried against a mask.
"""

import json
import re
import secrets
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import lru_cache
from hashlib import blake2b
from typing import Any
from urllib.parse import quote, quote_plus, unquote, unquote_plus

from monitor.engine.evidence.masking import MASK, MIN_CREDENTIAL_LENGTH, Masker
from monitor.engine.messages.encodings import decode_text, decompress
from monitor.engine.messages.errors import UnreadableBody
from monitor.engine.messages.exchange import Caller
from monitor.engine.messages.json_body import json_text, parse_json
from monitor.engine.messages.media_types import FORM, MULTIPART, is_json_lines, media_type_of
from monitor.engine.messages.message import Message
from monitor.language.unknown import Unknown
from monitor.recording.entries import Entry, Run
from monitor.recording.har import without_charset

MAX_REMEMBERED = 20_000
MAX_CHASED = 200
MIN_UNMISTAKABLE = 12
"""A secret of this length is masked wherever it turns up again, even in another exchange."""
_MAY_HOLD_SECRET = re.compile(r'[="]|://|eyJ').search
_SCHEME = re.compile(r"([A-Za-z][\w-]{0,30} )?(.*)", re.DOTALL).fullmatch
_XML_ELEMENT = re.compile(r"(<(?:[\w.-]+:)?([\w.-]+)(?:\s[^<>]*+)?(?<!/)>)")
_XML_TEXT = re.compile(r"(?<=>)[^<>]*[^<>\s][^<>]*(?=<)|(?<=<!\[CDATA\[).+?(?=\]\]>)|^[^<]+", re.DOTALL)
_LABELLED = re.compile(r"^([ \t-]*['\"]?([\w-]{1,100})['\"]?[ \t]*[:=][ \t]+)(\S.*)$", re.MULTILINE)
_BOUNDARY = re.compile(r'boundary="?([^";]+)', re.IGNORECASE).search
_PART_NAME = re.compile(r'\bname="?([^";\r\n]*)').search


class Redactor:
    """For one thread."""

    def __init__(self, masker: Masker) -> None:
        self._masker = masker
        self._key = secrets.token_bytes(32)
        self._is_secret = lru_cache(4096)(masker.is_secret)
        self._is_secret_parameter = lru_cache(4096)(masker.is_secret_parameter)
        self._remembered: dict[str, None] = {}
        self._found: set[str] = set()
        """The secrets of the exchange at hand."""

    def entry(self, entry: Entry, known_secrets: Iterable[str] = ()) -> Entry:
        """First what stands under a secret name, and then the same values wherever else they are."""
        self._found = set(Masker().knowing(known_secrets).credentials)
        masked = self._by_name(entry)
        if self._found:
            longest_first = sorted(self._found, key=len, reverse=True)[:MAX_CHASED]
            for each in masked, *masked.probes:
                self._chase(each, longest_first)
        return masked

    def _mask(self, secret: str) -> str:
        if not secret:
            return secret
        if len(secret) >= (MIN_UNMISTAKABLE if secret.isdigit() else MIN_CREDENTIAL_LENGTH):
            self._found.add(secret)
        if MIN_UNMISTAKABLE <= len(secret) <= 500:
            self._remembered.pop(secret, None)
            self._remembered[secret] = None
            if len(self._remembered) > MAX_REMEMBERED:
                del self._remembered[next(iter(self._remembered))]
        return MASK + blake2b(secret.encode(errors="surrogatepass"), key=self._key, digest_size=6).hexdigest()

    def _text(self, text: str) -> str:
        if text in self._remembered:
            return self._mask(text)
        return self._masker.text(text, limit=4 * len(text) + 10) if _MAY_HOLD_SECRET(text) else text

    # By name

    def _by_name(self, entry: Entry) -> Entry:
        request = self._message(entry.request)
        return replace(
            entry,
            request=request,
            reply=entry.reply if isinstance(entry.reply, Unknown) else self._message(entry.reply),
            target=self._target(entry.target),
            callers={source: self._caller(caller) for source, caller in entry.callers.items()},
            probes=[self._by_name(probe) for probe in entry.probes],
        )

    def _caller(self, caller: Caller) -> Caller:
        claims = parse_json(self._json(json_text(caller.claims)))
        roles = tuple(self._mask(role) if role in self._found else role for role in caller.roles)
        return replace(caller, roles=roles, claims=claims if isinstance(claims, dict) else None)

    def _target(self, target: str) -> str:
        path, mark, query = target.partition("?")
        return "/".join(map(self._segment, path.split("/"))) + mark + self._form(query)

    def _segment(self, segment: str) -> str:
        plain = unquote(segment)
        return self._mask(plain) if plain in self._remembered else self._text(segment)

    def _form(self, encoded: str) -> str:
        pairs = []
        for pair in encoded.split("&"):
            name, equals, value = pair.partition("=")
            plain = unquote_plus(value)
            shown = self._mask(plain) if self._is_secret_parameter(unquote_plus(name)) else self._text(plain)
            pairs.append(pair if shown == plain else name + equals + quote_plus(shown, safe="*", errors="replace"))
        return "&".join(pairs)

    def _message(self, message: Message) -> Message:
        fields = [(name, self._header(name.decode("latin-1").lower(), value)) for name, value in message.fields]
        content_type = message.content_headers[0]
        return Message.decoded(message.status, fields, self._content(message), without_charset(content_type))

    def _header(self, name: str, raw: bytes) -> bytes:
        value = raw.decode("latin-1")
        if name in ("cookie", "set-cookie"):
            value = self._cookies(value, has_attributes=name == "set-cookie")
        elif self._is_secret_parameter(name):
            parts = _SCHEME(value) if name.endswith("authorization") else None
            value = (parts[1] or "") + self._mask(parts[2]) if parts else self._mask(value)
        elif name in ("location", "content-location", "referer"):
            value = self._text(self._target(value)) if "@" in value or "#" in value else self._target(value)
        else:
            value = self._text(value)
        return value.encode("latin-1", "replace")

    def _cookies(self, header: str, has_attributes: bool) -> str:
        pairs = header.split(";")
        for index, pair in enumerate(pairs[:1] if has_attributes else pairs):
            name, equals, value = pair.partition("=")
            pairs[index] = name + equals + self._mask(value.strip()) if equals else self._mask(pair.strip())
        return ";".join(pairs)

    def _content(self, message: Message) -> bytes | Unknown:
        """As UTF-8. What is not text is left out, since nobody can tell which secrets it holds."""
        content, (content_type, codings) = message.content, message.content_headers
        if isinstance(content, Unknown) or not content:
            return content
        try:
            content = decompress(content, codings, message.limit) if codings else content
            if media_type_of(content_type) == MULTIPART:
                return self._multipart(content, content_type).encode()
            text = decode_text(content, content_type) if content else ""
        except UnreadableBody as error:
            return error.as_unknown(by_client=message.is_request)
        return self._document(text, media_type_of(content_type)).encode(errors="replace")

    def _document(self, text: str, media_type: str) -> str:
        first = text.lstrip()[:1]
        if is_json_lines(media_type):
            return "\n".join(map(self._json, text.split("\n")))
        if first in ("{", "["):
            return self._json(text)
        if media_type == FORM:
            return self._form(text)
        return self._xml(text) if first == "<" else self._prose(text)

    def _prose(self, text: str) -> str:
        """Such as YAML, or a properties file."""
        masked = _LABELLED.sub(lambda m: m[1] + self._mask(m[3].strip()) if self._is_secret(m[2]) else m[0], text)
        return self._text(masked)

    def _json(self, text: str) -> str:
        """Written again only if it has a secret, so that its numbers keep their digits."""
        has_repeated_key = False

        def members(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
            nonlocal has_repeated_key
            found = dict(pairs)
            has_repeated_key |= len(found) < len(pairs)
            return found

        try:
            value = json.loads(text, object_pairs_hook=members)
            masked = self._value(value, is_secret=False)
        except (ValueError, RecursionError):
            return self._prose(text)
        if has_repeated_key:
            return self._prose(text)
        return text if masked == value else json.dumps(masked)

    def _value(self, value: Any, is_secret: bool) -> Any:
        if isinstance(value, dict):
            is_labelled = self._masker.hides("value", value) if "value" in value or "text" in value else False
            return {
                name: self._value(
                    item, is_secret or self._is_secret(name) or (is_labelled and name in ("value", "text"))
                )
                for name, item in value.items()
            }
        if isinstance(value, list):
            return [self._value(item, is_secret) for item in value]
        if value is None or isinstance(value, bool):
            return value
        if is_secret:
            return self._mask(str(value))
        return self._text(value) if isinstance(value, str) else value

    def _xml(self, text: str) -> str:
        """All the text inside an element with a secret name, and attributes with one."""
        pieces, copied_to = [], 0
        for element in _XML_ELEMENT.finditer(text):
            if element.start() < copied_to or not self._is_secret(element[2]):
                continue
            closing = re.compile(rf"</(?:[\w.-]+:)?{re.escape(element[2])}\s*>").search(text, element.end())
            end = closing.start() if closing else len(text)
            inside = _XML_TEXT.sub(lambda found: self._mask(found[0].strip()), text[element.end() : end])
            pieces.append(text[copied_to : element.end()] + inside)
            copied_to = end
        return re.sub(r"<[^<>]++>", self._xml_tag, "".join(pieces) + text[copied_to:])

    def _xml_tag(self, tag: re.Match[str]) -> str:
        """A page keeps its CSRF token in `<input name="csrf_token" value="...">`."""
        attributes = list(re.finditer(r"""(?<=\s)([\w:.-]++)=("[^"]*+"|'[^']*+')""", tag[0]))
        is_labelled = any(each[1] in ("name", "key") and self._is_secret(each[2]) for each in attributes)
        text = tag[0]
        for each in reversed(attributes):
            is_secret = self._is_secret(each[1]) or (is_labelled and each[1] in ("value", "content"))
            value = self._mask(each[2][1:-1]) if is_secret else self._text(each[2][1:-1])
            text = text[: each.start(2) + 1] + value + text[each.end(2) - 1 :]
        return text

    def _multipart(self, content: bytes, content_type: str) -> str:
        boundary = _BOUNDARY(content_type)
        if boundary is None:
            raise UnreadableBody("is not a valid multipart form")
        delimiter = "--" + boundary[1].strip()
        return delimiter.join(map(self._part, content.split(delimiter.encode("latin-1"))))

    def _part(self, part: bytes) -> str:
        """Of a file that is not JSON, only the size is kept, which is all that an expression can read."""
        raw_head, gap, data = part.partition(b"\r\n\r\n")
        head, data = raw_head.decode(errors="replace"), data.removesuffix(b"\r\n")
        if not gap:
            return head if len(head) <= len("--\r\n") else ""
        name = _PART_NAME(head)
        if name and self._is_secret(name[1]):
            text = self._mask(data.decode(errors="replace"))
        elif "filename" in head and "json" not in head:
            text = "x" * len(data)
        else:
            text = self._document(data.decode(errors="replace"), "")
        return f"{head}\r\n\r\n{text}\r\n"

    # Wherever else they are

    def _chase(self, entry: Entry, found: list[str]) -> None:
        entry.target = self._without(found, entry.target)
        for message in entry.request, entry.reply:
            if isinstance(message, Unknown):
                continue
            message.fields = [
                (name, self._without(found, value.decode("latin-1")).encode("latin-1"))
                for name, value in message.fields
            ]
            if isinstance(message.content, bytes) and message.content:
                message.content = self._without(found, message.content.decode()).encode()

    def _without(self, found: list[str], text: str) -> str:
        """The password `password` must not take the name of its own field with it."""
        for secret in found:
            for spelling in _spellings(secret):
                if spelling in text:
                    start = "" if len(secret) >= MIN_UNMISTAKABLE else r"(?<![\w</])"
                    text = re.sub(rf'{start}{re.escape(spelling)}(?!"\s*:|=[^=&;\s"])', self._mask(secret), text)
        return text


def redacted(traffic: Iterable[Entry | Run], masker: Masker) -> Iterator[Entry | Run]:
    """What a monitor has recorded is masked already, unless there are further names now."""
    redactor, is_masked = Redactor(masker), False
    for item in traffic:
        if isinstance(item, Run):
            is_masked = bool(item.contracts) and not masker.names
        yield item if is_masked or isinstance(item, Run) else redactor.entry(item)


def _spellings(secret: str) -> set[str]:
    if secret.isascii() and secret.isalnum():
        return {secret}
    escaped = quote(secret, safe="", errors="replace")
    return {secret, json.dumps(secret)[1:-1], escaped, escaped.replace("%20", "+")}
