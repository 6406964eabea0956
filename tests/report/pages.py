"""What a reader of a report would stumble over."""

import html
import re

_CODE_WORD = (
    r"\w+_\w+|\w+=\w+|\w[:*^+]\w+|\b(?i:tpsfe|cmde|ols|iv|b2b|dgkp|bec)\b"
    r"|\b(?i:table|equation|figure|section|footnote|appendix) [A-Z]?[\dIVX]+\b|\(\d\d?\)"
)


def code_words(page):
    """In the text of the page, folded tables and charts too, but for what is set in code type."""
    text = re.sub(r"(?s)<(style|code)>.*?</\1>|Runs: .*|<[^>]*>", " ", page)
    return re.findall(_CODE_WORD, html.unescape(text))
