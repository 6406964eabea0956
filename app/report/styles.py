"""Each method's colour and marker, which are the same wherever it is drawn."""

from typing import NamedTuple

INK, GREY = "#1c2430", "#8b95a1"
TRUTH = "truth"
"""Stands among the methods where a simulation's true markups are known."""


class Style(NamedTuple):
    colour: str
    marker: str = ""
    """A path around the origin, or nothing for a dot."""
    dashes: str = "none"


_SQUARE, _DIAMOND = "M-3-3h6v6h-6z", "M0-4.4 4.4 0 0 4.4-4.4 0z"
_UP, _DOWN = "M0-4.4 4.2 3.2h-8.4z", "M0 4.4 4.2-3.2h-8.4z"
_CROSS = "M-1.3-4.2h2.6v2.9h2.9v2.6h-2.9v2.9h-2.6v-2.9h-2.9v-2.6h2.9z"

# The colours stay apart, and apart from the ink, without any one kind of cone in the eye.
OF_METHODS = {
    "production": Style("#3b3bc4"),
    "network": Style("#cc3311", _SQUARE),
    "nested_ces": Style("#e69f00", _UP),
    "bundling": Style("#aa4499", _DIAMOND),
    "accounting": Style("#56b4e9", _DOWN),
    "pricing_to_market": Style("#ee6677", _CROSS),
    TRUTH: Style(INK, "M0 0", "5 4"),
}

OWN = "currentColor"
"""The colour of the section's method, which the page sets."""
IN_TURN = (
    Style(OWN),
    Style(INK, _SQUARE),
    Style(GREY, _UP),
    Style(OWN, _DIAMOND, "5 3"),
    Style(INK, _DOWN, "5 3"),
    Style(GREY, _CROSS, "5 3"),
)
"""For the series of one method. They borrow no other method's colour."""
