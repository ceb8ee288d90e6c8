"""The `actors` section: how the monitor tells who calls."""

import re

from monitor.formats.native.fields import Fields
from monitor.language.errors import suggest
from monitor.model.contract import HEADER_NAME, Actors, CertificateActors, HeaderActors, TokenActors

ACTOR_KEYS = ("header", "jwt", "certificate")
JWT_KEYS = ("jwks_url", "key_file", "issuer", "audience", "algorithms", "claim")
CERTIFICATE_FIELDS = ("cn", "ou", "dns", "uri")
ALGORITHMS = (
    *(f"{family}{bits}" for family in ("RS", "PS", "ES", "HS") for bits in (256, 384, 512)),
    "EdDSA",
)
_SECURE_URL = re.compile(r"https://[^\s/]+|http://(localhost|127(\.\d{1,3}){3}|\[::1\])(:\d+)?(/|$)")


def read_actors(top: Fields) -> Actors | None:
    if "actors" not in top:
        return None
    fields = top.section("actors", ACTOR_KEYS)
    given = [key for key in ACTOR_KEYS if key in fields]
    if len(given) != 1 and (given or not fields.entries):
        hint = "give exactly one of header, jwt and certificate"
        fields.diagnostics.error("actors", "`actors` needs one source", top.key_place("actors"), hint)
    if "jwt" in fields:
        return _read_token(fields.section("jwt", JWT_KEYS))
    if "certificate" in fields:
        return CertificateActors(fields.choice("certificate", {name: name for name in CERTIFICATE_FIELDS}) or "cn")
    header = fields.snippet("header")
    if header and not HEADER_NAME.fullmatch(header.text):
        fields.diagnostics.error("header", f"`{header.text}` is not a header name", header.place, "write it as X-Role")
    return HeaderActors(header.text if header else "")


def _read_token(fields: Fields) -> TokenActors:
    diagnostics = fields.diagnostics
    fields.require("issuer", "https://login.example.com/")
    fields.require("audience", "bookings")
    url, key_file = fields.snippet("jwks_url"), fields.text("key_file")
    if ("jwks_url" in fields) == ("key_file" in fields):
        diagnostics.error("actors", "`jwt` needs one source of keys", fields.place, "give `jwks_url` or `key_file`")
    if url and not re.match(r"https?://[^\s/]", url.text):
        diagnostics.error("actors", "`jwks_url` is not a URL", url.place, "start it with https://")
    elif url and not _SECURE_URL.match(url.text):
        diagnostics.warn(
            "actors", "whoever can change these keys in transit can forge any actor", url.place, "use https"
        )
    algorithms = fields.snippets("algorithms")
    for name in algorithms:
        if name.text not in ALGORITHMS:
            hint = suggest(name.text, ALGORITHMS)
            diagnostics.error("actors", f"`{name.text}` is not a signature algorithm", name.place, hint)
    shared_secret = {name.text.startswith("HS") for name in algorithms}
    if True in shared_secret and (url or False in shared_secret):
        message = "with HS algorithms beside public keys, anyone could sign with the public key"
        diagnostics.error("actors", message, fields.key_place("algorithms"), "use HS alone, with `key_file`")
    return TokenActors(
        issuer=fields.text("issuer"),
        audiences=fields.texts("audience"),
        algorithms=tuple(name.text for name in algorithms) or tuple(a for a in ALGORITHMS if not a.startswith("HS")),
        claim=fields.text("claim", "role"),
        jwks_url=url.text if url else None,
        key_file=str(fields.tree.source.path.absolute().parent / key_file) if key_file else None,
    )
