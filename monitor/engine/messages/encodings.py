"""Undo a body's `Content-Encoding` and its charset."""

import codecs
import json
import re
import sys
import zlib
from collections.abc import Callable
from typing import Protocol

import brotli

from monitor.engine.messages.errors import BeyondLimits, TooLarge, UnreadableBody

MAX_MEMBERS = 1000
_CHARSET = re.compile(r'charset="?([\w-]+)', re.IGNORECASE)
# Some of Python's codecs take quadratic time, and some are no charsets. So a message cannot choose among all of them.
_IS_CHARSET = re.compile(
    r"utf-?(8|16|32)|(us-)?ascii|iso[-_]?(8859|2022)|latin|windows-|cp\d|shift|sjis|euc|gb|big5|koi8|ks_c|tis-|mac"
).match
_ALIASES = {"windows-31j": "cp932", "windows-874": "cp874", "shift_jis": "cp932", "gb2312": "gb18030"}
"""Names that Python lacks, or reads more narrowly than browsers do."""


class _Decompressor(Protocol):
    @property
    def eof(self) -> bool: ...
    @property
    def unused_data(self) -> bytes: ...
    def decompress(self, data: bytes, max_length: int, /) -> bytes: ...


def decompress(content: bytes, codings: str, limit: int) -> bytes:
    """`codings` is the value of `Content-Encoding`. Raises UnreadableBody."""
    for coding in map(str.strip, reversed(codings.lower().split(","))):
        if coding in ("identity", ""):
            continue
        if coding not in _DECODERS:
            raise BeyondLimits("has a Content-Encoding other than gzip, deflate, br and zstd")
        try:
            content, is_whole = _DECODERS[coding](content, limit)
        except (zlib.error, brotli.error, IndexError):
            raise UnreadableBody(f"is not valid {coding}") from None
        if len(content) > limit:
            raise TooLarge(limit)
        if not is_whole:
            raise UnreadableBody(f"is not a whole {coding} stream")
    return content


def _brotli(content: bytes, limit: int) -> tuple[bytes, bool]:
    decoder = brotli.Decompressor()
    plain = decoder.process(content, output_buffer_limit=limit + 1)
    return plain, decoder.is_finished()


def _deflate(content: bytes, limit: int) -> tuple[bytes, bool]:
    # Some senders leave out the zlib header, whose first byte ends in 8.
    inflater = zlib.decompressobj(zlib.MAX_WBITS if content[0] & 0x0F == 8 else -zlib.MAX_WBITS)
    plain = inflater.decompress(content, limit + 1)
    return plain, inflater.eof and not inflater.unused_data


def _gzip(content: bytes, limit: int) -> tuple[bytes, bool]:
    return _members(content, limit, lambda: zlib.decompressobj(zlib.MAX_WBITS | 32))


def _zstd(content: bytes, limit: int) -> tuple[bytes, bool]:
    if sys.version_info >= (3, 14):
        from compression import zstd
    else:
        from backports import zstd

    window = {zstd.DecompressionParameter.window_log_max.value: 23}  # 8 MiB, the most that RFC 9659 allows in HTTP
    try:
        return _members(content, limit, lambda: zstd.ZstdDecompressor(options=window))
    except zstd.ZstdError:
        raise UnreadableBody("is not valid zstd") from None


def _members(content: bytes, limit: int, new_decompressor: Callable[[], _Decompressor]) -> tuple[bytes, bool]:
    """A stream may be several, one after another."""
    plain = bytearray()
    for _ in range(MAX_MEMBERS):
        decompressor = new_decompressor()
        plain += decompressor.decompress(content, limit + 1 - len(plain))
        content = decompressor.unused_data
        if len(plain) > limit or not decompressor.eof or not content:
            return bytes(plain), decompressor.eof
    raise BeyondLimits(f"is compressed in more than {MAX_MEMBERS} pieces")


_DECODERS = {"br": _brotli, "deflate": _deflate, "gzip": _gzip, "x-gzip": _gzip, "zstd": _zstd}


def charset_of(content_type: str) -> str | None:
    """The name of a codec, if the type declares a charset. Raises UnreadableBody."""
    declared = _CHARSET.search(content_type) if ";" in content_type else None
    if declared is None:
        return None
    name = declared[1].lower()
    try:
        if _IS_CHARSET(name):
            return codecs.lookup(_ALIASES.get(name, name)).name
    except LookupError:
        pass
    raise BeyondLimits("has a charset that the monitor does not read")


def decode_text(content: bytes, content_type: str) -> str:
    """Raises UnreadableBody."""
    if ";" not in content_type and _is_ascii_json(content):
        return content.decode()
    try:
        return content.decode(charset_of(content_type) or json.detect_encoding(content)).removeprefix("\ufeff")
    except UnicodeError:
        raise UnreadableBody("is not text in its charset") from None


def _is_ascii_json(content: bytes) -> bool:
    """The usual case, which needs no detection. A zero byte at the start would mean UTF-16."""
    return content[0] in b"{[" and content.isascii() and b"\0" not in content[:2]
