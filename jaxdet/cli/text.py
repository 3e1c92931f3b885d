"""Safe text for the terminal."""


def printable(text: str) -> str:
    """`text` with control characters spelt out, so that a file cannot drive the terminal."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
