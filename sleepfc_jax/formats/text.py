"""Decodes text files whose encoding is not known."""

import codecs

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode_text(content: bytes) -> str:
    """Returns the text with `\\n` line endings.

    Bytes that can't be decoded become U+FFFD, so a damaged word is never mistaken for a known one.
    """
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if content.startswith(mark)), None)
    start = content[:4096]
    if encoding is None and start.count(0) > len(start) / 3:
        encoding = "utf-16-be" if start[::2].count(0) > start[1::2].count(0) else "utf-16-le"
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        text = content.decode(encoding or "cp1252", errors="replace")
    lines = text.replace("\ufeff", "").rstrip("\0\x1a").replace("\r\r\n", "\n")
    return lines.replace("\r\n", "\n").replace("\r", "\n")


def encoding_is_guessed(content: bytes) -> bool:
    """Whether `decode_text` has to fall back on Windows-1252, which misreads text in any other legacy encoding."""
    if content.startswith((b"PK\x03\x04", *(mark for mark, _ in _BYTE_ORDER_MARKS))) or b"\0" in content[:4096]:
        return False
    return content.decode(errors="ignore").encode() != content
