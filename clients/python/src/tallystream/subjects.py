"""Makes any text one token of a subject, as `tally subject escape` does."""

from urllib.parse import quote, unquote

# This stands for the empty text, since a token cannot be empty.
_EMPTY_TEXT = "%"


def escape(text: str) -> str:
    """Makes one token of any text, such as an e-mail address. No two texts give the same token."""
    return quote(text, safe="").replace(".", "%2E") or _EMPTY_TEXT


def unescape(token: str) -> str:
    """The text of which `escape` has made `token`. It raises ValueError if there is none."""
    text = "" if token == _EMPTY_TEXT else unquote(token)
    if escape(text) != token:
        raise ValueError(f"{token!r} is not an escaped token")
    return text
