"""Text that is not Unicode. Its code page can only be guessed, so the guess comes with a note."""

import re
import unicodedata
from itertools import pairwise

from scenarios.errors import InputError

WESTERN = "cp1252"
# Where a few words fit several equally well, the first wins.
CODE_PAGES = (
    *(WESTERN, "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257"),
    *("cp932", "cp949", "gbk", "cp950", "cp874"),
)
MAX_SAMPLE_WORDS = 500
MAX_WORD_BYTES = 200


def decode_code_page(data: bytes, source: str) -> tuple[str, str]:
    """The text and the note."""
    # Numbers say nothing about the language, and would drown the few words that do.
    fields = re.split(rb"[,;\t\r\n]+", data)
    words = list(dict.fromkeys(field for field in fields if not field.isascii()))
    _refuse_damaged_utf8(data, words, source)
    sample = b" ".join(word for word in words[:MAX_SAMPLE_WORDS] if len(word) <= MAX_WORD_BYTES)
    readable = [name for name in _by_language(sample) if _decodes(sample, name)]
    for encoding in sorted(readable, key=lambda name: _oddities(sample.decode(name), name)):
        if _decodes(data, encoding):
            example = b"".join(words[:1]).decode(encoding, "replace")[:40]
            return data.decode(encoding), (
                f"The file is not Unicode and was read as code page {encoding}. "
                f"If {example!r} looks wrong, save it as UTF-8."
            )
    raise InputError(f"{source}: the text is in no known encoding; save it as UTF-8 CSV or as xlsx")


def _refuse_damaged_utf8(data: bytes, words: list[bytes], source: str) -> None:
    """Read as a code page, a UTF-8 file with a stray byte would have all its names garbled."""
    strays = [word for word in words if not _decodes(word, "utf-8")]
    if strays and 2 * len(strays) <= len(words):
        row = len((data[: data.find(strays[0])] + b"?").splitlines())
        raise InputError(
            f"{source}: row {row} holds a character that is not UTF-8, unlike the rest of the "
            "file; type it again, or save the file as xlsx"
        )


def _by_language(sample: bytes) -> list[str]:
    """The most widely used page, then those whose letters are as frequent as in some language."""
    from charset_normalizer import from_bytes

    matches = from_bytes(sample, cp_isolation=list(CODE_PAGES))
    likely = [name for match in matches if match.coherence for name in match.could_be_from_charset]
    return list(dict.fromkeys((WESTERN, *likely, *CODE_PAGES)))


def _decodes(data: bytes, encoding: str) -> bool:
    try:
        data.decode(encoding)
    except UnicodeDecodeError:
        return False
    return True


def _oddities(text: str, encoding: str) -> int:
    """How often the text shows what a wrong code page leaves, and real names hardly do."""
    scripts = [unicodedata.name(letter, "").partition(" ")[0] for letter in text]
    return (
        len(re.findall(r"[À-ž]{4}|[Þþ]|[£¥³¹¾¼½¿](?=\w)|[¯±¶¤¦¨¬¸÷‹›´\xad]", text))
        + sum(a.islower() and b.isupper() and not b.isascii() for a, b in pairwise(text))
        + sum(
            "LATIN" in pair and not {"CYRILLIC", "GREEK", "HEBREW", "ARABIC"}.isdisjoint(pair)
            for pair in pairwise(scripts)
        )
        # Unassigned characters, half-width kana, and Chinese characters in Korean.
        + sum(
            script in ("", "HALFWIDTH") or (script, encoding) == ("CJK", "cp949")
            for script in scripts
        )
    )
