"""Which encoding a file's bytes are in."""

import codecs
import re

import charset_normalizer

from pbkn.common.errors import PbknError

# The mark of little-endian UTF-32 begins with that of UTF-16, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_STRAY = re.compile(r"[\udc80-\udcff]")  # what "surrogateescape" makes of an undecodable byte
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp932", "gb18030", "cp949", "mac_roman"]


def encoding_of(source: str, content: bytes) -> tuple[str, bool]:
    """An encoding that decodes all of `content`, and whether it is a guess."""
    declared = declared_encoding(content)
    try:
        text = content.decode(declared or "utf-8")
    except UnicodeDecodeError as error:
        if declared:
            line = content[: error.start].decode(declared, "replace").count("\n") + 1
            raise PbknError(
                f"{source}, line {line}: the file begins as {declared.removesuffix('-sig')} but "
                "does not go on so. It is cut short or mixes encodings: save it again as UTF-8."
            ) from error
        text, encoding = content.decode("utf-8", "surrogateescape"), None
    else:
        encoding = declared or "utf-8"
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise PbknError(
            f"{source}, line {line}: a zero byte, so this is not text. Give a CSV, Excel (.xlsx), "
            "Parquet or netCDF file; if a log is damaged here, cut that part out."
        )
    if encoding:
        return encoding, False
    stray = _STRAY.findall(text)
    if 2 * len(stray) <= len(re.findall(r"[^\0-\x7f]", text)):
        line = text.count("\n", 0, text.index(stray[0])) + 1
        raise PbknError(
            f"{source}, line {line}: a character here is not UTF-8, though others in the file "
            "are. Type it again, and save the whole file as UTF-8."
        )
    return _code_page(content), True


def declared_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    # A table is mostly ASCII, so in UTF-16 without a mark every other byte is zero.
    even, odd = content[:2000:2], content[1:2000:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > len(high) / 2 and low.count(0) < len(low) / 10:
            return encoding
    return None


def _code_page(content: bytes) -> str:
    """Lone accents among ASCII letters are taken as Western: too few for statistics."""
    guesses = ["cp1252"]
    if re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", content):
        words = (word for word in re.split(rb"[,;\s]+", content[:2_000_000]) if not word.isascii())
        sample = b" ".join(dict.fromkeys(words))
        matches = charset_normalizer.from_bytes(sample, cp_isolation=_CODE_PAGES)
        guesses = [match.encoding for match in matches] + guesses
    for encoding in guesses:
        try:
            content.decode(encoding)
        except UnicodeDecodeError:
            continue
        return encoding
    return "latin-1"
