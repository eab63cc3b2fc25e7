"""Tonight's trace and spectrogram. A page asks for them only while they are on its screen."""

import base64
import contextlib
from asyncio import to_thread

from aiohttp import web

from streamsleep.errors import StreamsleepError
from streamsleep.phone.library import Library
from streamsleep.phone.routes.answers import answer, number_in
from streamsleep.phone.scope import Scope, Screen
from streamsleep.phone.waveform import SPECTRUM_BINS, TRACE_RATE_HZ


def eeg_routes(scope: Scope, library: Library | None) -> list[web.RouteDef]:
    def screen_of(request: web.Request) -> Screen:
        if (screen := scope.look_at(request.query.get("device", ""))) is None:
            raise web.HTTPNotFound(text="This scorer has no samples of that device.")
        return screen

    async def trace(request: web.Request) -> web.Response:
        screen = screen_of(request)
        about = {"channel": screen.channel, "unit_known": screen.unit_known, "rate_hz": TRACE_RATE_HZ}
        return answer(about | {"end_s": screen.end_s, "samples_uv": screen.trace().round(1)})

    async def spectrogram(request: web.Request) -> web.Response:
        screen = screen_of(request)
        if screen.missed_epochs and library is not None:
            with contextlib.suppress(StreamsleepError):
                screen.spectra |= await to_thread(library.spectra, screen.night, screen.missed_epochs)
            screen.missed_epochs = 0
        screen.measure()
        epochs = range(number_in(request, "since"), max(screen.spectra, default=-1) + 1)
        columns = b"".join(screen.spectra.get(epoch, bytes(SPECTRUM_BINS)) for epoch in epochs)
        return answer(
            {"session": screen.night.session, "bins": SPECTRUM_BINS, "columns": base64.b64encode(columns).decode()}
        )

    return [web.get("/api/trace", trace), web.get("/api/spectrogram", spectrogram)]
