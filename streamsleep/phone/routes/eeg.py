"""Tonight's trace and spectrogram. A page asks for them only while they are on its screen."""

import base64
import contextlib
from asyncio import to_thread

from aiohttp import web

from streamsleep.errors import StreamsleepError
from streamsleep.phone.eeg import EegBuffer, EegSink
from streamsleep.phone.library import Library
from streamsleep.phone.routes.answers import answer, number_in
from streamsleep.phone.waveform import SPECTRUM_BINS, TRACE_RATE_HZ


def eeg_routes(eeg: EegSink, library: Library | None) -> list[web.RouteDef]:
    def buffer_of(request: web.Request) -> EegBuffer:
        if (buffer := eeg.look_at(request.query.get("device", ""))) is None:
            raise web.HTTPNotFound(text="This scorer has no samples of that device.")
        return buffer

    async def trace(request: web.Request) -> web.Response:
        buffer = buffer_of(request)
        about = {"channel": buffer.channel, "unit_known": buffer.unit_known, "rate_hz": TRACE_RATE_HZ}
        return answer(about | {"end_s": buffer.end_s, "samples_uv": buffer.trace().round(1)})

    async def spectrogram(request: web.Request) -> web.Response:
        buffer = buffer_of(request)
        if buffer.missed_epochs and library is not None:
            with contextlib.suppress(StreamsleepError):
                buffer.spectra |= await to_thread(library.spectra, buffer.night, buffer.missed_epochs)
            buffer.missed_epochs = 0
        buffer.measure()
        epochs = range(number_in(request, "since"), max(buffer.spectra, default=-1) + 1)
        columns = b"".join(buffer.spectra.get(epoch, bytes(SPECTRUM_BINS)) for epoch in epochs)
        return answer(
            {"session": buffer.night.session, "bins": SPECTRUM_BINS, "columns": base64.b64encode(columns).decode()}
        )

    return [web.get("/api/trace", trace), web.get("/api/spectrogram", spectrogram)]
