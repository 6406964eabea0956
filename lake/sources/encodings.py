"""Finds the encoding of text from its bytes, or says that only the user can know it."""

import codecs
import re

from ...schemas.errors import InputError

# UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_TRADE_CHARACTERS = "口克个件国公额码"  # common in customs files, so a sign of Chinese
# In GB18030 these units of quantity happen to be valid UTF-8, for signs that never stand alone.
_TRULY_UTF8 = re.compile(r"[^\0-\x7f" + "台支只头双片".encode("gb18030").decode() + "]")
_FOREIGN_WORD = re.compile(rb"[A-Za-z]*[\x80-\xff][\x30-\x39\x40-\x7e\x80-\xff]*")

# Every byte of another Latin code page is some letter of Windows-1252 too, but the words are not
# those of a western language: Czech č comes out as è before a vowel, and Polish ł as ³.
_NOT_WESTERN = re.compile(
    r"è[aeiouyáéí]|^(?:K|.*[aeoy])è$|^È[a-z]|è[kn][aiáíýo]|[ìù][^\W\d]|[aeo]ò"  # Czech č ě ů ň
    r"|[ptdvkPTDVK]ø[eia]|[aeou]ø|[áíú].*[øèìù]|[øèìù].*[áíú]"  # and ř
    r"|õ(?!e)|û[aeiobgkvz]|iæ$|ã[^\Weos]"  # Hungarian ő ű, Croatian ć, Romanian ă
    r"|ñ(?![aeiouáéíóú])|zê|œ(?![ui])|[a-zA-Z][a-ln-z][³¿¾]"  # Polish ń ę ś ł ż, but not cm³
    r"|^[a-zA-ZçüÇ]*[ðþý][a-zA-Zçü]*$|Ý[a-z]"  # Turkish ğ ş ı İ
    # Signs and capitals within a word, as the code pages of DOS and the Mac give too.
    r"|[³¹¾¼¥¯º‚ƒ„†‡ˆ‰¢¤][a-z]{2}|[a-zA-Z][¿¡£][a-z]|[a-z][À-ÖØ-ÞŠŽŒŸ‚ƒ„†‡ˆ‰¢¤]"
)
# Letters that tell Central European text, beside ones that its code page and 1252 read differently.
_CENTRAL, _DIFFERING = set("šžýŠŽÝ"), set("èìòùøïæðÈÌÒÙØÆ")


def refuse_if_utf8(data: bytes, encoding: str, name: str, key: str) -> None:
    """Text in another encoding is hardly ever valid UTF-8, so the config must be wrong."""
    if encoding.startswith("utf") or data.isascii() or not is_utf8(data):
        return
    text = data.decode(errors="ignore")
    # One Chinese or Japanese character can pass for two bytes of UTF-8.
    is_multibyte = len("中".encode(encoding, "ignore")) > 1
    if word := re.search(r"\w{0,20}[^\0-\u07ff]" if is_multibyte else r"\w{0,20}[^\0-\x7f]", text):
        raise InputError(
            f"{name} is UTF-8, as in '{word[0]}', but {key}.encoding is {encoding}, which would "
            "garble it. Remove that key."
        )


def marked_encoding(start: bytes) -> str | None:
    """The encoding that a byte-order mark, or UTF-16's zero bytes, give away."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    # In UTF-16 every other byte of Latin text is zero. The shares are choices.
    even, odd = start[0:2000:2], start[1:2000:2]
    for zeros, others, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > 0.3 * len(zeros) and others.count(0) < 0.1 * len(others):
            return encoding
    return None


def is_utf8(data: bytes) -> bool:
    try:
        text = codecs.getincrementaldecoder("utf-8")().decode(data)
    except UnicodeDecodeError:
        return False
    return text.isascii() or _TRULY_UTF8.search(text) is not None


def legacy_encoding(sample: bytes, name: str, key: str) -> str:
    """The encoding of whole lines that are not UTF-8: Windows-1252, GB18030, or an error."""
    lines = [line for line in sample.splitlines() if not line.isascii()][:2000]
    words = list(dict.fromkeys(word for line in lines for word in _FOREIGN_WORD.findall(line)))
    bad = [word for word in words if not _decodes(word, "utf-8")]
    # Two bytes of Chinese are sometimes valid UTF-8 by chance, but hardly ever a third of words.
    if not _is_chinese(words) and len(bad) < len(words):
        shown = bad[0].decode(errors="replace") if bad else ""
        raise InputError(
            f"{name} mixes UTF-8 with another encoding, as in '{shown}'. Correct those "
            f"characters and save it as UTF-8, or set {key}.encoding."
        )
    if _is_western(words):
        if odd := _of_another_code_page(words):
            raise InputError(
                f"{name} is not UTF-8, and its encoding is unclear: '{odd.decode('cp1252')}' in "
                f"windows-1252 is '{odd.decode('cp1250', 'replace')}' in windows-1250 and "
                f"'{odd.decode('cp850')}' in cp850. Set {key}.encoding to the right one, which "
                "may be another, or save it as UTF-8."
            )
        return "cp1252"
    if _is_chinese(words):
        return "gb18030"
    raise InputError(
        f"{name} is not UTF-8, and its encoding is unclear{_likely_encoding(lines)}. "
        f"Set {key}.encoding, or save it as UTF-8."
    )


def _decodes(data: bytes, encoding: str) -> bool:
    try:
        data.decode(encoding)
    except UnicodeDecodeError:
        return False
    return True


def _is_western(words: list[bytes]) -> bool:
    """Whether other bytes come singly, or as accents within Latin words."""

    def fits(word: bytes) -> bool:
        longest = max(map(len, re.findall(rb"[\x80-\xff]+", word)))
        in_latin = longest <= 3 and re.search(rb"[A-Za-z][\x80-\xff]", word) is not None
        return _decodes(word, "cp1252") and (longest == 1 or in_latin)

    return sum(map(fits, words)) >= 0.95 * len(words) and all(_decodes(w, "cp1252") for w in words)


def _of_another_code_page(words: list[bytes]) -> bytes | None:
    """A word that Windows-1252 seems to garble, if one in 20 does: a choice."""
    texts = {word: word.decode("cp1252") for word in words}
    is_central = any(_CENTRAL.intersection(text) for text in texts.values())
    odd = [
        word
        for word, text in texts.items()
        if _NOT_WESTERN.search(text.capitalize() if text.isupper() else text)
        or (is_central and _DIFFERING.intersection(text))
    ]
    return odd[0] if 20 * len(odd) >= len(words) > 0 else None


def _is_chinese(words: list[bytes]) -> bool:
    """Whether the words are everyday Chinese in GB18030."""
    if not all(_decodes(word, "gb18030") for word in words):
        return False
    letters = {c for word in words for c in word.decode("gb18030") if not c.isascii()}
    leads = [c.encode("gb2312", "ignore")[:1] for c in letters]
    leads = [lead for lead in leads if not b"\xa1" <= lead <= b"\xa9"]  # signs and punctuation
    # Level 1 of GB 2312, its commonest characters.
    everyday = sum(b"\xb0" <= lead <= b"\xd7" for lead in leads)
    # Korean's code page uses the same bytes, but only the first two thirds of their range.
    could_be_korean = len(leads) > 4 and all(lead <= b"\xc8" for lead in leads)
    could_be_korean &= letters.isdisjoint(_TRADE_CHARACTERS)
    return everyday >= 0.7 * len(leads) > 0 and not could_be_korean


def _likely_encoding(lines: list[bytes]) -> str:
    from charset_normalizer import from_bytes

    best = from_bytes(b"\n".join(lines)[:100_000]).best()
    return f" (it may be {best.encoding})" if best else ""
