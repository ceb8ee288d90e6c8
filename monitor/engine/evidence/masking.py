"""Keep credentials and other secrets out of everything that the monitor says."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from decimal import Decimal
from functools import cached_property, lru_cache
from itertools import islice
from urllib.parse import unquote, unquote_plus

from monitor.language.functions import to_string
from monitor.language.unknown import Unknown
from monitor.language.values import Evaluated, Json, Value

MASK = "***"

_SECRET_PARTS = (
    "accesskey",
    "apikey",
    "authorization",
    "cardnumber",
    "cookie",
    "credential",
    "creditcard",
    "passcode",
    "passphrase",
    "passwd",
    "password",
    "privatekey",
    "secret",
    "signature",
    "token",
)
# Too short to look for inside other words: "shipping" holds no PIN.
_SECRET_WORDS = frozenset({"pin", "pan", "pwd", "otp", "ssn", "cvv", "cvc", "iban", "jwt", "auth", "sig", "card"})
_SECRET_LAST_WORDS = frozenset({"pass", "pw", "psk", "dsn"})
# Gateways put their keys in headers and queries: Ocp-Apim-Subscription-Key, ?key=, X-Amzn-Oidc-Data.
_SECRET_PARAMETER_WORDS = frozenset({"key", "oidc", "assertion", "principal", "hmac", "saml"})
# These count tokens, or describe one. They match whole words: `admin_tokens` is no `min_tokens`.
_NOT_A_TOKEN = re.compile(
    r"\b(?:max|min|num|total|prompt|completion|input|output|cached|reasoning|used|remaining) ?tokens\b"
    r"|\btokens? ?(?:count|type|limit|used|usage|expir[a-z]*)s?\b"
)
_URL_PASSWORD = re.compile(r"(://[^\s/:@]{0,200}+:)[^\s/]{1,500}@")
_JWT = re.compile(r"\beyJ[\w=-]{8,}+\.[\w=-]++\.[\w=-]*+")
# Parts of JSON that stands inside a text, where its quotes may be escaped.
_JSON_NAME = re.compile(r'(?<!\\)(?P<quote>\\{0,15}")(?P<name>[\w .-]{1,100})(?P=quote)\s*:\s*')
_JSON_BARE_VALUE = re.compile(r"[\w.+*-]+")
_JSON_DELIMITER = re.compile(r'(?<!\\)\\*+"|[\[\]{}]')
_WORDS = re.compile(r"[A-Z]+(?![a-z])|[A-Za-z][a-z]*")
_PAIRS = re.compile(r"(?<![\w%.\[\]-])([\w%.\[\]-]++)=(?!=)[^&;?\s\"]++")
_IS_WORD_OF_ROUTE = re.compile(r"v?\d\.\d|v\d+|_?[a-z]{1,16}([-_.:][a-z]{1,16}|[A-Z][a-z]{2,16}){0,3}|").fullmatch
MAX_ITEMS = 20
MAX_DEPTH = 5
MAX_CHARACTERS = 200
MAX_VALUES = 200
NAMES_REMEMBERED = 128
# A shorter credential would be found inside innocent text.
MIN_CREDENTIAL_LENGTH = 6


@dataclass(frozen=True)
class Masker:
    """Hides values by the name that they stand under, and known credentials wherever they turn up."""

    names: tuple[str, ...] = ()
    """Further secret names, from `--mask`."""
    exempt: tuple[str, ...] = ()
    """Names that are not secret after all, from `--unmask`."""
    credentials: tuple[str, ...] = ()
    """Values that are masked wherever they turn up."""

    def is_secret(self, name: str) -> bool:
        """For a field. In a body, a session's id may be what logs the caller in."""
        return self.is_secret_in_path(name) or ("session" in _squeeze(name) and not self._is_exempt(name))

    def is_secret_in_path(self, name: str) -> bool:
        """For a variable or a resource. The id in /sessions/{session} only names a thing."""
        if self._is_exempt(name):
            return False
        squeezed, words = _squeeze(name), _words(name)
        if any(_squeeze(each) in squeezed for each in self.names):
            return True
        telling = _squeeze(_NOT_A_TOKEN.sub("", " ".join(words)))
        if any(part in telling for part in _SECRET_PARTS):
            return True
        return not _SECRET_WORDS.isdisjoint(words) or not _SECRET_LAST_WORDS.isdisjoint(words[-1:])

    @cached_property
    def is_secret_parameter(self) -> Callable[[str], bool]:
        """For a header, or a parameter of a query. Each checked write asks about all of its headers."""
        return lru_cache(NAMES_REMEMBERED)(self._is_secret_parameter)

    def _is_secret_parameter(self, name: str) -> bool:
        if self.is_secret(name):
            return True
        words = _words(name)
        return not (self._is_exempt(name) or "idempotency" in words or _SECRET_PARAMETER_WORDS.isdisjoint(words))

    def _is_exempt(self, name: str) -> bool:
        return any(_squeeze(each) == _squeeze(name) for each in self.exempt)

    def hides(self, key: object, holder: Mapping[str, Value]) -> bool:
        """A secret may also be named beside its value, as in {"name": "password", "value": ...}."""
        label = holder.get("name", holder.get("key")) if key in ("value", "text") else None
        return self.is_secret(str(key)) or (isinstance(label, str) and self.is_secret(label))

    def knowing(self, credentials: Iterable[str]) -> "Masker":
        """Also mask these header values, and the tokens and cookie values inside them."""
        found = set(self.credentials)
        for value in credentials:
            found.update([value, value.rpartition(" ")[2]])
            found.update(pair.partition("=")[2].strip() for pair in value.split(";")[:50])
        usable = (value for value in found if len(value) >= MIN_CREDENTIAL_LENGTH)
        return replace(self, credentials=tuple(sorted(usable, key=len, reverse=True)))

    def knowing_request(self, parameters: Mapping[str, Value], variables: Mapping[str, str]) -> "Masker":
        """Also mask the secrets among a request's headers, query and variables, wherever else they turn up."""
        secrets = [str(value) for name, value in parameters.items() if self.is_secret_parameter(name)]
        secrets += [value for name, value in variables.items() if self.is_secret_in_path(name)]
        return self.knowing(secrets)

    def knowing_within(self, body: Evaluated) -> "Masker":
        """Also mask what a body holds under secret names, since a service may store it under any other."""
        found = []
        for fields in _maps_within(body):
            found += [item for key, item in fields.items() if isinstance(item, str) and self.is_secret(key)]
        return self.knowing(found[:MAX_ITEMS])

    def text(self, text: str, limit: int = MAX_CHARACTERS) -> str:
        searched = 2 * limit + 10_000  # far enough that no credential is cut in two within what is kept
        shown = text[:searched]
        for credential in self.credentials:
            shown = shown.replace(credential, MASK)
        shown = _JWT.sub(MASK, _URL_PASSWORD.sub(rf"\1{MASK}@", shown))
        shown = _PAIRS.sub(self._pair, self._without_secret_members(shown))
        if len(shown) > limit or len(text) > searched:
            shown = f"{shown[:limit]}... ({len(text)} characters)"
        return shown.encode(errors="backslashreplace").decode()

    def _pair(self, pair: re.Match[str]) -> str:
        name = pair[1]
        return f"{name}={MASK}" if self.is_secret_parameter(unquote_plus(name)) else pair[0]

    def _without_secret_members(self, text: str) -> str:
        """For JSON inside a text. The values of other members are searched too, since they may hold JSON again."""
        pieces, copied_to = [], 0
        for member in _JSON_NAME.finditer(text):
            if member.start() < copied_to or not self.is_secret(member["name"]):
                continue
            quote = member["quote"]
            pieces.append(f"{text[copied_to : member.end()]}{quote}{MASK}{quote}")
            copied_to = _end_of_json_value(text, member.end(), quote)
        return "".join(pieces) + text[copied_to:]

    def target(self, path: str, query: str = "") -> str:
        """A credential in a path may be spelled with escapes."""
        pieces = (MASK if unquote(piece) in self.credentials else piece for piece in re.split("([/;])", path))
        return self.text("".join(pieces) + (f"?{query}" if query else ""), 4000)

    def value(self, value: Evaluated) -> Json:
        """A short, masked copy."""
        return _Copier(self).copy(value, MAX_DEPTH)


def as_template(path: str) -> str:
    """For a path that no contract describes, where nothing says which segment is a secret."""
    return "/".join(segment if _IS_WORD_OF_ROUTE(segment) else "{id}" for segment in path.split("/"))


class _Copier:
    """Copies one value, and cuts it short in depth, in width and in all."""

    def __init__(self, masker: Masker) -> None:
        self._masker = masker
        self._values_left = MAX_VALUES

    def copy(self, value: Evaluated, depth: int) -> Json:
        self._values_left -= 1
        if isinstance(value, list):
            return self._list(value, depth)
        if isinstance(value, Mapping):
            return self._map(value, depth)
        if isinstance(value, Unknown):
            return f"unknown ({value.reason})"
        if isinstance(value, Decimal):
            return self._number(value)
        if isinstance(value, datetime | timedelta):
            return to_string(value)
        if value is None or isinstance(value, int | float):
            return value
        return self._masker.text(str(value))

    def _room(self, depth: int) -> int:
        return max(0, min(MAX_ITEMS, self._values_left)) if depth else 0

    def _list(self, items: list[Value], depth: int) -> Json:
        room = self._room(depth)
        shown = [self.copy(item, depth - 1) for item in items[:room]]
        if len(items) > room:
            shown.append(f"... {len(items) - room} more")
        return shown

    def _map(self, fields: Mapping[str, Value], depth: int) -> Json:
        room = self._room(depth)
        shown: dict[str, Json] = {}
        for key, item in islice(fields.items(), room):
            name = self._masker.text(str(key))
            shown[name] = MASK if self._masker.hides(key, fields) else self.copy(item, depth - 1)
        if len(fields) > room:
            shown["..."] = f"{len(fields) - room} more"
        return shown

    def _number(self, number: Decimal) -> Json:
        """As text, where a JSON reader would round it."""
        if abs(number.adjusted()) <= 18:
            if number == number.to_integral_value():
                return int(number)
            if Decimal(repr(float(number))) == number:
                return float(number)
        return self._masker.text(str(number))


def _end_of_json_value(text: str, start: int, quote: str) -> int:
    """`quote` is how this JSON's quotes are written. A value that was cut short ends with the text."""
    if not text.startswith((quote, "[", "{"), start):
        bare = _JSON_BARE_VALUE.match(text, start)
        return bare.end() if bare else start
    escaped_backslash = 2 * len(quote)  # in characters; any number of them may stand before a closing quote
    depth, in_string = 0, False
    for delimiter in _JSON_DELIMITER.finditer(text, start):
        mark = delimiter[0]
        if mark.endswith('"'):
            if len(mark) % escaped_backslash == len(quote):
                in_string = not in_string
        elif not in_string:
            depth += 1 if mark in "[{" else -1
        if depth == 0 and not in_string:
            return delimiter.end()
    return len(text)


def _maps_within(body: Evaluated) -> Iterator[dict[str, Value]]:
    """Breadth first, and only so many."""
    holders = [body]
    for holder in islice(holders, MAX_VALUES):  # it grows
        items: Iterable[Value] = ()
        if isinstance(holder, dict):
            yield holder
            items = holder.values()
        elif isinstance(holder, list):
            items = holder
        holders += islice((item for item in items if isinstance(item, dict | list)), MAX_VALUES)


def _squeeze(name: str) -> str:
    return re.sub(r"[\W_]", "", name[:200].lower())


def _words(name: str) -> list[str]:
    return [word.lower() for word in _WORDS.findall(name[:200])]
