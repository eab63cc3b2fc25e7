"""The root of every error that streamsleep raises on purpose."""


class StreamsleepError(Exception):
    """Bad input or surroundings. The message is one line with the cause and a next step."""
