"""Which encoding a text file is in."""

import codecs
import re

from ..errors import InputError

MARKS = {  # UTF-32's come first, since one of them begins like UTF-16's
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
SYMBOLS = "\xa0€£°µ²³±×·–—‘’“”…®™"
WESTERN = re.compile(f"[À-ÏÑ-ÖØ-Üß-ïñ-öø-üŒœºª{SYMBOLS}]{{1,3}}")


def find_encoding(raw: bytes, given: str | None, notes: list[str]) -> str:
    """An encoding in which all of `raw` can be read. Only Western text is ever guessed at, and with a note."""
    encoding = next((name for mark, name in MARKS.items() if raw.startswith(mark)), given) or _unmarked_utf16(raw)
    try:
        raw.decode(encoding or "utf-8")
        return encoding or "utf-8"
    except LookupError as error:
        raise InputError(f"Unknown encoding {given!r}. Give one such as 'utf-8', 'cp1252' or 'cp932'.") from error
    except UnicodeError as error:
        start = getattr(error, "start", 0)
    if encoding is None and _is_western(raw):
        notes.append("The file is not UTF-8 and was read as cp1252. If its letters look wrong, give encoding=.")
        return "cp1252"
    line = raw.count(b"\n", 0, start) + 1
    raise InputError(
        f"Line {line} is not {encoding or 'UTF-8'} text (byte 0x{raw[start]:02x}). Save the file as CSV in UTF-8, "
        "or name its encoding, as in encoding='cp1252' (Western), 'cp1250', 'cp1251', 'cp932', 'gbk' or 'cp949'."
    )


def _unmarked_utf16(raw: bytes) -> str | None:
    """Separators and digits make every other byte of UTF-16 a zero."""
    even, odd = (raw[side:4096:2].count(0) / len(raw[:4096]) for side in (0, 1))
    return "utf-16-le" if odd > 0.25 > 5 * even else "utf-16-be" if even > 0.25 > 5 * odd else None


def _is_western(raw: bytes) -> bool:
    """Western text has a few accents among plain letters. Other scripts, read as cp1252, make runs of them."""
    if not raw.decode("utf-8", "ignore").isascii():  # partly UTF-8, which cp1252 would garble
        return False
    runs = attached = 0
    for match in re.finditer(rb"[\x80-\xff]+", raw):
        run = match[0].decode("cp1252", "replace")
        if not WESTERN.fullmatch(run):
            return False
        before, after = raw[max(match.start() - 1, 0) : match.start()], raw[match.end() : match.end() + 1]
        runs += 1
        attached += before.isalpha() or after.isalpha() or run[0] in SYMBOLS
    return 2 * attached >= runs
