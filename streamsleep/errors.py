"""The root of every error that streamsleep raises on purpose."""


class StreamsleepError(Exception):
    """Bad input or surroundings. The message is one line with the cause and a next step."""


def printable(text: str) -> str:
    """One line without control characters, since names from devices and files end up in a terminal."""
    return "".join(character if character.isprintable() else " " for character in text)
