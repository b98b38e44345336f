"""From text in any encoding to UTF-8."""

import codecs
import re

import charset_normalizer

from sparsegp._checks.words import shortened

# UTF-32's marks come first, because one of them starts with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_COMMON_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp932", "gb18030", "cp949", "big5"]
_SAMPLE_BYTES = 1 << 16


def to_utf8(data: bytes, encoding: str | None, notes: list[str]) -> bytes:
    """Recode ``data``. An encoding that had to be guessed is noted, with a word to judge it by."""
    encoding = encoding or _marked_encoding(data)
    if encoding is None:
        if len(re.findall(rb"[\x00-\x08\x0e-\x1f]", data[:_SAMPLE_BYTES])) > len(data[:_SAMPLE_BYTES]) / 25:
            raise ValueError("the file is not a text table, an Excel workbook or Parquet")
        if data.isascii():
            return data
    guess = None if encoding else _guess_code_page(data)
    encoding = encoding or guess or "utf-8"
    try:
        text = data.decode(encoding)
    except LookupError:
        raise ValueError(f"unknown encoding {encoding!r}") from None
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, "replace").count("\n") + 1
        raise ValueError(
            f"line {line} is not valid {encoding}; correct it, or name the encoding with --encoding"
        ) from None
    if guess and (word := re.search(r"\w{0,20}[^\x00-\x7f]+\w{0,20}", text)):
        notes.append(
            f"the file is not UTF-8 and was read as {guess}; "
            f"if {shortened(word[0])!r} looks wrong, pass --encoding"
        )
    return text.removeprefix("\ufeff").encode()


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte beside each digit and separator.
    even, odd = data[0:2000:2], data[1:2000:2]
    for zeros, characters, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2 and characters.count(0) < len(characters) / 20:
            return encoding
    return None


def _guess_code_page(data: bytes) -> str | None:
    """A legacy code page, or None for UTF-8, even UTF-8 with a few stray bytes."""
    sample = b"\n".join(line for line in data.splitlines() if not line.isascii())[:_SAMPLE_BYTES]
    sample = sample.rpartition(b"\n")[0] if len(sample) == _SAMPLE_BYTES else sample
    as_utf8 = sample.decode("utf-8", "replace")
    if 2 * as_utf8.count("\ufffd") <= len(re.findall(r"[^\x00-\x7f]", as_utf8)):
        return None
    # Detectors misjudge a few accents among digits. Only other scripts give runs of high bytes.
    if not re.search(rb"[\x80-\xff]{4}", sample):
        return "cp1252"
    words = b" ".join(dict.fromkeys(re.findall(rb"[\x80-\xff][\x40-\xff ]*", sample)))
    best = charset_normalizer.from_bytes(words, cp_isolation=_COMMON_CODE_PAGES).best()
    return best.encoding if best else "cp1252"
