"""When two spellings are one name."""

import unicodedata


def fold(text: object) -> str:
    """Text without the differences of case, spacing and Unicode form that people do not mean."""
    return " ".join(unicodedata.normalize("NFKC", str(text)).casefold().split())
