"""What a bearer token may look like."""

import re

from codedcache.errors import InputError
from codedcache.support.text import decode_text


def read_token(data: bytes, source: str) -> str:
    """The token in a file or variable. The error never shows it."""
    token = decode_text(data, errors="replace").strip()
    if not re.fullmatch("[!-~]{16,512}", token):
        raise InputError(
            f"The token in {source} must be 16 to 512 ASCII characters, with no spaces."
        )
    return token
