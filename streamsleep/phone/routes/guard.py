"""Decides who is asking: refuses other sites, and tells a viewer from a holder of the control token."""

from fnmatch import fnmatchcase
from urllib.parse import urlsplit

from aiohttp import web
from aiohttp.typedefs import Handler

from streamsleep.phone.https import own_names
from streamsleep.phone.site_config import SiteConfig
from streamsleep.transport.mqtt.broker.access import Role
from streamsleep.transport.tokens import is_token


class Guard:
    def __init__(self, config: SiteConfig) -> None:
        self._tokens = config.tokens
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
        is_ours = "@" not in host and any(fnmatchcase(name, ours) for ours in (reached, *self._names))
        if not is_ours or (origin is not None and origin.lower() not in (f"http://{host}", f"https://{host}")):
            raise web.HTTPForbidden(text="Foreign Host or Origin. Use the address that `streamsleep phone` prints.\n")
        return await handler(request)

    @web.middleware
    async def require_token(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        """All of /api needs a token, and all but reading needs the control token.

        It travels in a header and never in a cookie, so a browser cannot add it to another site's request.
        """
        if request.path.startswith("/api/"):
            if self.admit(_bearer(request)) is None:
                raise web.HTTPUnauthorized(text="The token was refused.", headers={"WWW-Authenticate": "Bearer"})
            if request.method != "GET":
                self.require_control(request)
        return await handler(request)

    def require_control(self, request: web.Request) -> None:
        if not self.has_control(request):
            raise web.HTTPForbidden(text="This needs the address that `streamsleep phone --control` shows.")

    def has_control(self, request: web.Request) -> bool:
        return is_token(_bearer(request), self._tokens.control)

    def admit(self, password: bytes) -> Role | None:
        """Over MQTT the control token only reads too."""
        is_known = is_token(password, self._tokens.viewer) or is_token(password, self._tokens.control)
        return Role.VIEWER if is_known else None


def _bearer(request: web.Request) -> bytes:
    return request.headers.get("Authorization", "").removeprefix("Bearer ").encode(errors="replace")
