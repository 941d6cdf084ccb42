"""The bytes of a text file as text."""

import codecs
import re
from itertools import islice

from panelcount.errors import DataError

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_WESTERN = "cp1252"
_CODE_PAGES = [f"cp{n}" for n in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 932, 949, 950)]
_CODE_PAGES += ["gb18030", "cp874"]
_SAMPLE_FIELDS = 2_000


def decode(raw: bytes, encoding: str | None) -> tuple[str, str | None]:
    """Give the text, and the name of its code page if that had to be guessed."""
    encoding, guess = encoding or _marked(raw), None
    if encoding is None and not _is_mostly_utf8(raw):
        encoding = guess = _code_page(raw)
    encoding = encoding or "utf-8"
    try:
        text = raw.decode(encoding)
    except LookupError:
        raise ValueError(
            f"encoding must name a text encoding, such as 'cp1252', not {encoding!r}."
        ) from None
    except UnicodeDecodeError as error:
        line = len((raw[: error.start].decode(encoding, "replace") + ".").splitlines())
        raise DataError(
            f"Line {line} has the byte 0x{raw[error.start]:02X}, which is not valid in the "
            f"encoding {encoding}. Retype that line, or name the right one with "
            "read_data(..., encoding=)."
        ) from None
    if len(re.findall(r"[\x01-\x08\x0e-\x19]", text[:4096])) > len(text[:4096]) / 100:
        raise DataError("The file is neither text nor a workbook. Save it as CSV or xlsx.")
    # NUL pads fixed-width exports, and Ctrl-Z ends files from DOS.
    text = text.lstrip("\ufeff").rstrip("\x1a").replace("\0", "")
    return text.replace("\r\n", "\n").replace("\r", "\n"), guess


def _marked(raw: bytes) -> str | None:
    """Recognise a byte-order mark, or the zero that UTF-16 puts beside each ASCII character."""
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return encoding
    head = raw[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 8 and min(even, odd) < max(even, odd) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _is_mostly_utf8(raw: bytes) -> bool:
    """Tell UTF-8, even with a few stray bytes, from a code page."""
    if raw.isascii():
        return True
    valid = raw.decode("utf-8", "ignore")
    stray = len(raw) - len(valid.encode())
    return len(valid) - len(valid.encode("ascii", "ignore")) >= stray


def _code_page(raw: bytes) -> str:
    """Choose the likeliest Windows code page from the fields that are not ASCII."""
    from charset_normalizer import from_bytes

    start = re.search(rb"[\x80-\xff]", raw)
    part = raw[max(0, start.start() - 100) if start else 0 :][:1_000_000]
    fields = dict.fromkeys(re.split(rb'[,;\t\r\n"]+', part))
    data = b" ".join(islice((field for field in fields if not field.isascii()), _SAMPLE_FIELDS))
    if _looks_western(data):
        return _WESTERN
    best = from_bytes(data, cp_isolation=_CODE_PAGES, threshold=1.0).best()
    return best.encoding if best else _WESTERN


def _looks_western(data: bytes) -> bool:
    """Tell whether accents stand nearly alone, with no symbol in the middle of a word.

    Detectors need far more text than a few labels to tell the Latin code pages apart.
    """
    unassigned = rb"[\x81\x8d\x8f\x90\x9d]"
    symbol_in_word = rb"[A-Za-z][\xa1-\xac\xaf\xb1-\xb3\xb6\xb8-\xbf][a-z]"
    return not re.search(b"|".join([unassigned, symbol_in_word, rb"[\x80-\xff]{4}"]), data)
