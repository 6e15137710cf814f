"""Spelling out symbols for a console or a pipe whose encoding lacks them: θ₁ as theta1."""

import codecs
import re
import unicodedata

SPELT_OUT = "cpssim-spelt-out"
"""The name of an error handler for any codec."""

_SYMBOLS = {
    **dict.fromkeys("−–—‐─", "-"),
    **dict.fromkeys("“”„«»", '"'),
    **dict.fromkeys("‘’′", "'"),
    **dict(zip("±×·⁄√∞‖°", ("+/-", "x", "*", "/", "sqrt", "inf", "||", "deg"), strict=True)),
    **dict(zip("≤≥≈≠→←✓✗", ("<=", ">=", "~", "!=", "->", "<-", "+", "x"), strict=True)),
    "\N{COMBINING CIRCUMFLEX ACCENT}": "_hat",
}


def spelt_for(encoding: str | None, text: str) -> str:
    """`text` in characters that `encoding` has."""
    return text.encode(encoding, SPELT_OUT).decode(encoding) if encoding else text


def _spelt(character: str, before: str = "") -> str:
    if character.isascii() or character in _SYMBOLS:
        return _SYMBOLS.get(character, character)
    name = unicodedata.name(character, "")
    if greek := re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", name):
        letter = greek[2].lower().replace("lamda", "lambda")
        return letter if greek[1] == "SMALL" else letter.capitalize()
    plain = unicodedata.normalize("NFKD", character)
    if name.startswith("LATIN") and plain[0].isascii():
        return plain[0] if unicodedata.combining(plain[-1]) else plain
    if plain != character and (spelt := "".join(map(_spelt, plain))).count("\\") == 0:
        return ("^" if _is_raised(character) and not _is_raised(before) else "") + spelt
    # An escape still tells one name from another, where a question mark would not.
    return character.encode("ascii", "backslashreplace").decode()


def _is_raised(character: str) -> bool:
    return bool(character) and unicodedata.decomposition(character).startswith("<super>")


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    text, start = error.object, error.start
    return _spelt(text[start], text[start - 1 : start]), start + 1


codecs.register_error(SPELT_OUT, _spell_out)
