"""Text that is safe to print."""

import unicodedata


def printable(text: str) -> str:
    """Control characters in a user's names would otherwise drive the terminal."""
    unsafe = ("Cc", "Cf", "Cs", "Zl", "Zp")
    return "".join(ascii(c)[1:-1] if unicodedata.category(c) in unsafe else c for c in text)
