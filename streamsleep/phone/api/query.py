"""Reads a request's query. What it does not understand is an error, since a filter that is ignored gives too much."""

import re
from contextlib import suppress
from datetime import date

from aiohttp import web

from streamsleep.errors import StreamsleepError


class Query:
    """The parameters of a request, which may only be the `known` ones. One that was not given is None."""

    def __init__(self, request: web.Request, *known: str) -> None:
        self._values = request.query
        for name, value in self._values.items():
            if name not in known:
                raise StreamsleepError(
                    f'there is no parameter "{name}". This route takes {", ".join(known) or "none"}.'
                )
            if not value or "\0" in value or len(self._values.getall(name)) > 1:
                raise StreamsleepError(f'give the parameter "{name}" one value, or leave it out.')

    def text(self, name: str) -> str | None:
        return self._values.get(name)

    def count(self, name: str, most: int) -> int | None:
        if (text := self.text(name)) is None:
            return None
        if not (re.fullmatch(r"[0-9]{1,9}", text) and 1 <= int(text) <= most):
            raise StreamsleepError(f'"{name}" must be a whole number from 1 to {most}, not "{text}".')
        return int(text)

    def day(self, name: str) -> date | None:
        if (text := self.text(name)) is None:
            return None
        with suppress(ValueError):
            if (day := date.fromisoformat(text)).isoformat() == text:
                return day
        raise StreamsleepError(f'"{name}" must be a date such as 2026-03-01, not "{text}".')
