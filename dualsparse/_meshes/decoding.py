"""Text as editors and Windows programs save it."""

import codecs
import unicodedata
from contextlib import suppress

_WINDOWS_CODE_PAGES = (
    1252,
    1250,
    1251,
    1253,
    1254,
    1255,
    1256,
    1257,
    1258,
    874,
    932,
    936,
    949,
    950,
)


def without_byte_order_mark(content: bytes) -> bytes:
    """Drop a byte-order mark, and turn what it marks as UTF-16 into UTF-8."""
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16", errors="replace").encode()
    return content.removeprefix(codecs.BOM_UTF8)


def readings(name: bytes) -> tuple[str, ...]:
    """What a name may say: its UTF-8 reading or, failing that, one for each Windows code page.

    No mesh format records its code page, so the name that the user asks for settles it.
    """
    with suppress(UnicodeDecodeError):
        return (unicodedata.normalize("NFC", name.decode()),)
    found = []
    for page in _WINDOWS_CODE_PAGES:
        with suppress(UnicodeDecodeError):
            found.append(unicodedata.normalize("NFC", name.decode(f"cp{page}")))
    return tuple(dict.fromkeys(found))
