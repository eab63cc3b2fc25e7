"""Tonight's trace and spectrogram. A page asks for them only while they are on its screen."""

import base64

from aiohttp import web

from streamsleep.phone.routes.answers import answer
from streamsleep.phone.scope import Scope, Screen
from streamsleep.phone.waveform import SPECTRUM_BINS, TRACE_RATE_HZ


def eeg_routes(scope: Scope) -> list[web.RouteDef]:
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
        screen.measure()
        since = request.query.get("since", "")
        first = int(since) if since.isdecimal() and len(since) < 9 else 0
        epochs = range(first, max(screen.spectra, default=-1) + 1)
        columns = b"".join(screen.spectra.get(epoch, bytes(SPECTRUM_BINS)) for epoch in epochs)
        return answer(
            {"session": screen.night.session, "bins": SPECTRUM_BINS, "columns": base64.b64encode(columns).decode()}
        )

    return [web.get("/api/trace", trace), web.get("/api/spectrogram", spectrogram)]
