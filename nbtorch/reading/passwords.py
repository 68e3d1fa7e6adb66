"""Keep the password in a database URL out of everything that is written or shown."""

import re
from urllib.parse import unquote

HIDDEN = "***"
_URL = re.compile(r"[a-z][\w+.-]*://.*", re.IGNORECASE | re.DOTALL)
# A password that was not escaped may hold any character, so it reaches to the last @.
_AFTER_USER = re.compile(r"^([\w+.-]+://[^:/?]*:)(.+)(?=@)", re.DOTALL)
_AS_PARAMETER = re.compile(
    r"((?:password|passwd|pwd|secret|token)(?:=|%3D))(\{.*?\}|%7B.*?%7D|(?:(?!%3B)[^&;])+)", re.IGNORECASE
)

_originals: dict[str, str] = {}


def hide_password(text: str) -> str:
    """`text`, which may end in a URL, with `***` for the URL's password. This process can still connect."""
    found = _URL.search(text)
    if found is None:
        return text
    url = found[0]
    quote = text[: found.start()][-1:]
    if quote in ("'", '"'):
        url = url.removesuffix(quote)
    hidden = _AFTER_USER.sub(rf"\1{HIDDEN}", _AS_PARAMETER.sub(rf"\1{HIDDEN}", url))
    if hidden != url and "${" not in url:  # An interpolation names a password, and is hidden once resolved.
        _originals[hidden] = url
        return text.replace(url, hidden)
    return text


def with_password(url: str) -> str:
    """The URL that `hide_password` was given, if this process has seen it."""
    return _originals.get(url, url)


def without_passwords(message: str, url: str, *others: str | None) -> str:
    """A driver's message, in case it quotes a password of `url` or one of `others`."""
    found = [match[2] for pattern in (_AFTER_USER, _AS_PARAMETER) for match in pattern.finditer(url)]
    for password in sorted({*found, *map(unquote, found), *filter(None, others)}, key=len, reverse=True):
        message = message.replace(password, HIDDEN)
    return message
