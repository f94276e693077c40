"""Which encoding a file's bytes are in."""

import json
import re

import charset_normalizer

from pbkn.common.errors import PbknError

_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp932", "gb18030", "cp949", "mac_roman"]


def unicode_encoding(content: bytes) -> str:
    """UTF-16 and UTF-32 are mostly zero bytes here. A few are a receiver's binary messages."""
    head = content[:2000]
    is_wide = any(head[:4]) and head.count(0) > len(head) / 5
    return json.detect_encoding(head) if is_wide else "utf-8"


def decoded(source: str, content: bytes) -> tuple[str, str | None]:
    """A table's text, and its code page if it is not Unicode."""
    encoding, page = unicode_encoding(content), None
    text = content.decode(encoding, "replace")
    if encoding == "utf-8" and 2 * text.count("\ufffd") > len(re.findall(r"[^\0-\x7f]", text)):
        text = content.decode(page := _code_page(content), "replace")
    elif (found := re.search("\ufffd", text)) and "\ufffd".encode(encoding)[-2:] not in content:
        line = text.count("\n", 0, found.start()) + 1
        raise PbknError(
            f"{source}, line {line}: a character here is not {encoding.upper()}, though others "
            "are. The file is cut short or mixes encodings: save it again as UTF-8."
        )
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise PbknError(
            f"{source}, line {line}: a zero byte, so this is not text. Give a CSV, Excel (.xlsx), "
            "Parquet or netCDF file; if a log is damaged here, cut that part out."
        )
    return text.removeprefix("\ufeff"), page


def _code_page(content: bytes) -> str:
    """Digits would drown the library's statistics, and lone accents are too few for them."""
    if not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", content):
        return "cp1252"
    words = dict.fromkeys(word for word in re.split(rb"[,;\s]+", content) if not word.isascii())
    best = charset_normalizer.from_bytes(b" ".join(words), cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "cp1252"
