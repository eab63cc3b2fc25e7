"""Decides who is asking: refuses other sites, and tells the holders of the tokens apart."""

from fnmatch import fnmatchcase
from urllib.parse import urlsplit

from aiohttp import web
from aiohttp.typedefs import Handler

from streamsleep.messages.topics import topic_level
from streamsleep.phone.https import own_names
from streamsleep.phone.origins import normal_origin
from streamsleep.phone.site_config import SiteConfig
from streamsleep.transport.mqtt.broker.access import Role, limited_role
from streamsleep.transport.tokens import is_token

API = "/api/v1"

# Those that keep to one device. A token that is limited to one may use no other route, so a new route is closed to it.
_FOR_ONE_DEVICE = ("/api/site", "/api/nights", "/api/trends", "/api/trace", "/api/spectrogram")
# Starscream, a WebSocket library for iOS, sends the socket's own address. No browser's page has such an origin.
_OWN_SCHEMES = ("http", "https", "ws", "wss")
_PREFLIGHT = {
    "Access-Control-Allow-Methods": "GET, POST",
    "Access-Control-Allow-Headers": "Authorization, Content-Type",
    "Access-Control-Allow-Private-Network": "true",
    "Access-Control-Max-Age": "600",
}


class Guard:
    def __init__(self, config: SiteConfig) -> None:
        self._tokens, self._origins = config.tokens, config.origins
        self._names = own_names(lan=config.lan) | (config.certificate.names if config.certificate else set())

    @web.middleware
    async def refuse_foreigners(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        """Another site's page gives itself away by its Origin or, if its name now resolves to us, by Host."""
        host, origin = request.headers.get("Host", "").lower(), request.headers.get("Origin")
        reached = request.get_extra_info("sockname", ["localhost"])[0]
        try:
            name = urlsplit(f"//{host}").hostname or ""
        except ValueError:
            name = ""
        if "@" in host or not any(fnmatchcase(name, ours) for ours in (reached, *self._names)):
            raise web.HTTPForbidden(text="Foreign Host. Use the address that `streamsleep phone` prints.\n")
        if self._is_from_allowed_app(request):
            if request.method == "OPTIONS":  # A browser asks this first, and without the token.
                return web.Response(status=204, headers=_PREFLIGHT)
        elif origin is not None:
            own = {normal_origin(f"{scheme}://{host}") for scheme in _OWN_SCHEMES} - {None}
            if normal_origin(origin) not in own:
                raise web.HTTPForbidden(text="Foreign Origin. If it is your app's, name it with --allow-origin.\n")
        return await handler(request)

    async def let_app_read(self, request: web.Request, response: web.StreamResponse) -> None:
        """Without this header a browser hides the answer, or the refusal, from an app."""
        if self._is_from_allowed_app(request):
            response.headers.update({"Access-Control-Allow-Origin": request.headers["Origin"], "Vary": "Origin"})

    def _is_from_allowed_app(self, request: web.Request) -> bool:
        return normal_origin(request.headers.get("Origin", "")) in self._origins

    @web.middleware
    async def require_token(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        """All of /api needs a token, and all but reading needs the control token.

        It travels in a header and never in a cookie, so a browser cannot add it to another site's request.
        """
        if request.path.startswith("/api/"):
            if (role := self.admit(_bearer(request))) is None:
                raise web.HTTPUnauthorized(text="The token was refused.", headers={"WWW-Authenticate": "Bearer"})
            if request.method != "GET":
                self.require_control(request)
            if role.device is not None:
                keeps_to_one = request.path in _FOR_ONE_DEVICE or request.path.startswith(f"{API}/")
                if not keeps_to_one or set(request.query.getall("device", [])) - {role.device}:
                    raise web.HTTPForbidden(text=f'This token only reads the device "{role.device}".')
        return await handler(request)

    def require_control(self, request: web.Request) -> None:
        if not self.has_control(request):
            raise web.HTTPForbidden(text="This needs the address that `streamsleep phone --control` shows.")

    def has_control(self, request: web.Request) -> bool:
        return is_token(_bearer(request), self._tokens.control)

    def limit_of(self, request: web.Request) -> str | None:
        """The device that the request's token is limited to."""
        return self._tokens.limit_of(_bearer(request))

    def device_for(self, request: web.Request) -> str | None:
        """The one device that the answer may tell of, by the token or by `?device=`. None is all of them."""
        if device := self.limit_of(request) or request.query.get("device") or None:
            topic_level(device)  # Which refuses a name that no device can have.
        return device

    def admit(self, password: bytes) -> Role | None:
        """Over MQTT the control token only reads too."""
        is_known = is_token(password, self._tokens.viewer) or is_token(password, self._tokens.control)
        return Role.VIEWER if is_known else limited_role(self._tokens.limit_of(password))


def _bearer(request: web.Request) -> bytes:
    scheme, _, token = request.headers.get("Authorization", "").partition(" ")
    return (token.strip() if scheme.lower() == "bearer" else scheme).encode(errors="replace")
