"""Keep credentials and other secrets out of everything that the monitor says."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from decimal import Decimal
from itertools import islice
from urllib.parse import unquote, unquote_plus

from monitor.language.functions import to_string
from monitor.language.times import Elapsed
from monitor.language.unknown import Unknown
from monitor.language.values import Value

MASK = "***"

_SECRET_PARTS = (
    *(
        "password",
        "passwd",
        "passphrase",
        "passcode",
        "secret",
        "token",
        "authorization",
        "cookie",
        "credential",
    ),
    *("apikey", "accesskey", "privatekey", "signature", "session", "cardnumber", "creditcard"),
)
# Too short to look for inside other words: "shipping" holds no PIN.
_SECRET_WORDS = frozenset({"pin", "pan", "pwd", "otp", "ssn", "cvv", "cvc", "iban", "jwt", "auth", "sig", "card"})
_WORDS = re.compile(r"[A-Z]+(?![a-z])|[A-Za-z][a-z]*")
_PAIRS = re.compile(r"(?<![\w%.\[\]-])([\w%.\[\]-]++)=(?!=)[^&;?\s\"]++")
_MOST_ITEMS = 20
_MOST_DEPTH = 5
_MOST_CHARACTERS = 200
_MOST_VALUES = 200
# A shorter credential would be found inside innocent text.
_SHORTEST_CREDENTIAL = 6


@dataclass(frozen=True)
class Masker:
    names: tuple[str, ...] = ()
    """Further secret names, from `--mask`."""
    credentials: tuple[str, ...] = ()
    """Values that are masked wherever they turn up."""

    def is_secret(self, name: str) -> bool:
        squeezed = _squeeze(name)
        if any(part in squeezed for part in _SECRET_PARTS) or any(_squeeze(n) in squeezed for n in self.names):
            return True
        return any(word.lower() in _SECRET_WORDS for word in _WORDS.findall(name[:200]))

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
        usable = (value for value in found if len(value) >= _SHORTEST_CREDENTIAL)
        return replace(self, credentials=tuple(sorted(usable, key=len, reverse=True)))

    def knowing_named(self, values: Mapping[str, Value]) -> "Masker":
        return self.knowing(str(value) for name, value in values.items() if self.is_secret(name))

    def knowing_within(self, body: Value) -> "Masker":
        """Also mask what a body holds under secret names, since a service may store it under any other."""
        found, holders = [], [body]
        for holder in islice(holders, _MOST_VALUES):  # it grows
            if isinstance(holder, dict):
                found += [item for key, item in holder.items() if isinstance(item, str) and self.is_secret(key)]
            inside = holder.values() if isinstance(holder, dict) else holder if isinstance(holder, list) else ()
            holders += islice((item for item in inside if isinstance(item, dict | list)), _MOST_VALUES)
        return self.knowing(found[:_MOST_ITEMS])

    def text(self, text: str, most: int = _MOST_CHARACTERS) -> str:
        shown = text[: 2 * most + 10_000]  # far enough that no credential is cut in two within what is kept
        for credential in self.credentials:
            shown = shown.replace(credential, MASK)
        shown = _PAIRS.sub(
            lambda pair: f"{pair[1]}={MASK}" if self.is_secret(unquote_plus(pair[1])) else pair[0], shown
        )
        shown = shown if len(shown) <= most else f"{shown[:most]}... ({len(text)} characters)"
        return shown.encode(errors="backslashreplace").decode()

    def target(self, path: str, query: str = "") -> str:
        """A credential in a path may be spelled with escapes."""
        pieces = (MASK if unquote(piece) in self.credentials else piece for piece in re.split("([/;])", path))
        return self.text("".join(pieces) + (f"?{query}" if query else ""), 4000)

    def value(self, value: Value) -> Value:
        """A short, masked copy that JSON can hold."""
        return self._value(value, _MOST_DEPTH, [_MOST_VALUES])

    def _value(self, value: Value, depth: int, budget: list[int]) -> Value:
        budget[0] -= 1
        if isinstance(value, list | Mapping):
            room = max(0, min(_MOST_ITEMS, budget[0])) if depth else 0
            rest = f"{len(value) - room} more" if len(value) > room else ""
            if isinstance(value, list):
                return [self._value(item, depth - 1, budget) for item in value[:room]] + [f"... {rest}"] * bool(rest)
            return {
                self.text(str(key)): MASK if self.hides(key, value) else self._value(item, depth - 1, budget)
                for key, item in islice(value.items(), room)
            } | ({"...": rest} if rest else {})
        if isinstance(value, Unknown):
            return f"unknown ({value.reason})"
        if isinstance(value, Decimal):
            if value.adjusted() > 18 or value.adjusted() < -18:
                return self.text(str(value))
            if value == value.to_integral_value():
                return int(value)
            return float(value) if Decimal(repr(float(value))) == value else self.text(str(value))
        if isinstance(value, datetime | timedelta):
            return to_string(value)
        return self.text(str(value)) if isinstance(value, str | Elapsed) else value


def _squeeze(name: str) -> str:
    return re.sub(r"[\W_]", "", name[:200].lower())
