"""Turning the bytes of a text file into text, in whatever encoding it was saved."""

import codecs
import re
from collections.abc import Callable
from pathlib import Path

from cpssim.errors import InputError

# An error handler for UTF-8 files that were once edited in a Western code page.
STRAY_BYTES = "cpssim-stray-bytes"

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_BLOCK = 1 << 20
_SAMPLE = 1 << 14


def _read_stray_bytes(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    stray = bytes(error.object[error.start : error.end])
    return stray.decode("cp1252", "replace") if error.encoding == "utf-8" else "", error.end


codecs.register_error(STRAY_BYTES, _read_stray_bytes)


def decode(data: bytes, path: Path | str, encoding: str | None = None) -> tuple[str, list[str]]:
    """The text in `data`, with no byte-order mark, and a sentence for each thing assumed."""
    codec, notes = choose_encoding(data, path, encoding)
    return data.decode(codec, STRAY_BYTES).lstrip("\ufeff"), notes


def choose_encoding(
    data: bytes, path: Path | str, encoding: str | None = None
) -> tuple[str, list[str]]:
    """The codec that reads `data` with the `STRAY_BYTES` handler, and what was assumed."""
    marked = next((name for mark, name in _BYTE_ORDER_MARKS.items() if data.startswith(mark)), None)
    if encoding and not marked:
        return _checked(encoding, data, path), []
    if marked and marked != "utf-8-sig":
        return marked, []
    if wide := _unmarked_utf16(data[:_SAMPLE]):
        return wide, ["Read as UTF-16, although the file has no byte-order mark."]
    if _is_binary(data[:_SAMPLE]):
        raise InputError(f"{path}: is not a text file. Check its name, or save it as UTF-8 text.")
    if data.isascii() or _first_bad_byte(data, "utf-8") is None:
        return "utf-8-sig", []
    words = _words_beyond_ascii(data)
    if marked or _is_mostly_utf8(words):
        return "utf-8-sig", ["Some bytes are not UTF-8, unlike the rest: read them as cp1252."]
    codec = _code_page(words)
    return codec, [f"The file is not UTF-8: read it as {codec}, judging by its letters."]


def _checked(encoding: str, data: bytes, path: Path | str) -> str:
    try:
        "a".encode(encoding)
    except (LookupError, ValueError):
        raise InputError(
            f"{path}: '{encoding}' is not an encoding. Give --encoding a name such as utf-8, "
            "utf-16, gbk or cp1252."
        ) from None
    if codecs.lookup(encoding).name == "utf-16":
        encoding = _unmarked_utf16(data[:_SAMPLE]) or "utf-16"
    if (position := _first_bad_byte(data, encoding)) is not None:
        line = data.count(b"\n", 0, position) + 1
        raise InputError(
            f"{path}: line {line} is not valid {encoding}. Give another --encoding, or leave the "
            "option out to have it detected."
        )
    return encoding


def _first_bad_byte(data: bytes, codec: str) -> int | None:
    """Decodes in blocks, so that a large file is never held twice."""
    decoder = codecs.getincrementaldecoder(codec)()
    for start in range(0, len(data), _BLOCK):
        try:
            decoder.decode(data[start : start + _BLOCK], final=start + _BLOCK >= len(data))
        except UnicodeError as error:
            return start + getattr(error, "start", 0)
    return None


def _unmarked_utf16(head: bytes) -> str | None:
    """In UTF-16, every other byte of digits and punctuation is zero."""
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) <= max(len(head) / 8, 4 * min(even, odd)):
        return None
    codec = "utf-16-le" if odd > even else "utf-16-be"
    return None if _is_binary(head.decode(codec, "ignore").encode()) else codec


def _is_binary(head: bytes) -> bool:
    # Zero bytes alone prove nothing: loggers leave them as padding.
    controls = len(re.findall(rb"[\x01-\x08\x0e-\x19\x1c-\x1f]", head))
    return controls > len(head.replace(b"\0", b"")) / 100


def _words_beyond_ascii(data: bytes) -> list[bytes]:
    words: dict[bytes, None] = {}
    for start in range(0, len(data), _BLOCK):
        block = data[start : start + _BLOCK]
        if not block.isascii():
            # No code page uses a byte below "@" as the second half of a character.
            found = re.findall(rb"[@-\xff]+", block)
            words.update((word, None) for word in found if not word.isascii())
            if sum(map(len, words)) > 200:
                break
    return list(words)[:500]


def _is_mostly_utf8(words: list[bytes]) -> bool:
    text = b" ".join(words).decode("utf-8", "replace")
    invalid = text.count("\ufffd")
    valid = sum(not character.isascii() for character in text) - invalid
    return valid >= 2 * invalid or (valid >= invalid and _share_likely(words, "gb18030") < 1)


def _latin(letters: str) -> Callable[[str], bool]:
    """Accented letters come one or two at a time, in words that have plain letters too."""
    accented = f"[{letters}{letters.upper().replace('SS', '')}]"
    word = rf"(?:[ -~]|[°µ–—‘’“”„€£±×·‰Ø§«»\xa0]|(?<=[msM])[²³](?![a-z])|{accented})+"
    odd = rf"{accented}{{3}}|^[^ -~]{{2,}}$|[a-z](?={accented})[^{letters}]"
    return lambda text: bool(re.fullmatch(word, text)) and not re.search(odd, text)


def _cyrillic(text: str) -> bool:
    return all(
        re.fullmatch("[А-ЯЁІЇЄ]*[а-яёіїє]*|[A-Za-z]+", part)
        for part in re.split(r"[_°№«»–\[\]|\xa0]", text)
    )


def _common_in(codec: str, first_bytes: bytes) -> Callable[[str], bool]:
    """East Asian standards keep their everyday characters under a few first bytes."""
    common = re.compile(b"[" + first_bytes + b"].", re.DOTALL)
    return lambda text: all(
        c.isascii() or common.fullmatch(c.encode(codec, "ignore")) for c in text
    )


# Whether a word is likely in each code page. The first listed wins a tie.
_IS_LIKELY = {
    "cp1252": _latin("àáâãäåæçèéêëìíîïñòóôõöøùúûüßœºª"),
    "gb18030": _common_in("gb2312", b"\xa1-\xa3\xa6\xb0-\xd7"),
    "cp1251": _cyrillic,
    "cp1250": _latin("áäąćčďéęěíłńňóöőřśšťúůüűýźżž"),
    "cp932": _common_in("shift_jis", b"\x81-\x83\x88-\x98"),
    "cp950": _common_in("big5", b"\xa1-\xc6"),
    "cp949": _common_in("euc_kr", b"\xa1-\xa3\xa7\xb0-\xc8"),
}


def _share_likely(words: list[bytes], codec: str) -> float:
    texts = [word.decode(codec, "replace") for word in words]
    if sum("\ufffd" in text for text in texts) > len(texts) / 10:
        return 0.0
    return sum(map(_IS_LIKELY[codec], texts)) / len(texts)


def _code_page(words: list[bytes]) -> str:
    """The likeliest code page. General detectors need prose, and a log has only a few words."""
    shares = {codec: _share_likely(words, codec) for codec in _IS_LIKELY}
    best = max(shares, key=shares.__getitem__)
    sample = b" ".join(words)
    # Korean uses half of the first bytes of Chinese, so enough Chinese would stray outside them.
    if best == "gb18030" and shares["cp949"] == 1:
        syllables = set(re.findall("[가-힣]", sample.decode("cp949", "ignore")))
        return "cp949" if len(syllables) >= 10 else best
    if shares[best] >= 0.5:
        return best
    if b"\x80" not in sample and _first_bad_byte(sample, "gb2312") is None:
        return "gb18030"
    from charset_normalizer import from_bytes

    guess = from_bytes(sample).best() if len(sample) > 60 else None
    return guess.encoding if guess and not guess.encoding.startswith("utf") else "cp1252"
