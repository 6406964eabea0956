"""Keeps secrets out of every table, log and message. All of those pass through `redact`."""

import logging
import re
from collections.abc import Mapping

HIDDEN = "***"

_NAME = (
    r"(?:secret|passw(?:or)?d|token|credential|signature|\bsig\b|\bsas\b"
    r"|(?:access|account|private|api|encryption)[._-]?key)"
)
_SECRET_NAME = re.compile(_NAME, re.IGNORECASE)
# A password may hold slashes and @. Azure's container@account has no colon, and is no secret.
_LOGIN = re.compile(r"""(?<=://)([^\s/:@'"]*):([^\s'"]*)(?=@)""")
_SETTING = re.compile(rf"""(?i)({_NAME}[\w.-]{{0,200}}=)([^\s&,'"\\]+)""")
_SHORTEST = 6  # a shorter value, such as `true`, would be hidden wherever it stands by chance

_known: set[str] = set()


def remember(*secrets: str) -> None:
    """From now on these are hidden even where nothing shows them to be secrets."""
    _known.update(secret for secret in secrets if len(secret) >= _SHORTEST)


def remember_in(settings: object, name: str = "") -> None:
    """Remembers the logins of URIs, and the values whose names suggest a secret, at any depth."""
    if isinstance(settings, Mapping):
        for key, value in settings.items():
            remember_in(key)
            remember_in(value, str(key))
    elif isinstance(settings, list | tuple):
        for item in settings:
            remember_in(item, name)
    elif settings is not None:
        text = str(settings)
        # Only the dotted names of Spark's settings count: `secret` may be a user's column.
        if "." in name and _SECRET_NAME.search(name) and not name.endswith((".provider", ".type")):
            remember(text)
        remember(*(password for _, password in _LOGIN.findall(text)))
        remember(*(value for _, value in _SETTING.findall(text)))


def without_login(uri: str) -> str:
    return _LOGIN.sub(HIDDEN, uri)


def redact(text: str) -> str:
    text = _SETTING.sub(rf"\1{HIDDEN}", without_login(text))
    for secret in sorted(_known, key=len, reverse=True):
        text = text.replace(secret, HIDDEN)
    return text


def _redact_record(record: logging.LogRecord) -> bool:
    record.msg, record.args = redact(record.getMessage()), ()
    return True


logging.getLogger("markuplake").addFilter(_redact_record)
