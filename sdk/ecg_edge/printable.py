"""Making text from a file safe to show in a terminal."""


def printable(text: str) -> str:
    """Spell out control characters, so that the text cannot move the cursor or start a new line."""
    return "".join(character if character.isprintable() else ascii(character)[1:-1] for character in text)
