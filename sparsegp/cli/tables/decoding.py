"""From text in any encoding to UTF-8."""

import re

import chardet

from sparsegp._checks.words import shortened

_USUAL = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
_OTHER_SCRIPTS = ["cp1250", "cp1251", "cp1253", "cp932", "gb18030", "cp949", "big5"]


def to_utf8(data: bytes, encoding: str | None, notes: list[str]) -> bytes:
    """Recode ``data``. A code page that had to be guessed is noted, with a word to judge it by."""
    used = encoding or _detect(data)
    try:
        text = data.decode(used)
    except LookupError:
        raise ValueError(f"unknown encoding {used!r}") from None
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(used, "replace").count("\n") + 1
        raise ValueError(f"line {line} is not valid {used}; correct it, or change --encoding") from None
    if not (encoding or used.startswith("utf")) and (word := re.search(r"\w{0,20}[^\0-\x7f]+\w{0,20}", text)):
        notes.append(
            f"the file is not UTF-8 and was read as {used}; "
            f"if {shortened(word[0])!r} looks wrong, pass --encoding"
        )
    return text.removeprefix("\ufeff").encode()


def _detect(data: bytes) -> str:
    # Given the choice, detectors take a few accents among digits for Chinese. Other scripts come in runs.
    choices = _USUAL + _OTHER_SCRIPTS * bool(re.search(rb"[\x80-\xff]{4}", data))
    found = chardet.detect(data, max_bytes=len(data) + 1, include_encodings=choices, compat_names=False)
    if found["encoding"] is None:
        raise ValueError("the file is not a text table, a workbook or Parquet, or else it needs --encoding")
    return found["encoding"]
