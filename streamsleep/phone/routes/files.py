"""The page's own files. They hold no data, so they need no token."""

from pathlib import Path

from aiohttp import web

_FOLDER = Path(__file__).parent.with_name("static")
# Not from `mimetypes`: on Windows it believes the registry, where .js is often plain text.
_TYPES = {
    ".html": "text/html; charset=utf-8",
    ".css": "text/css; charset=utf-8",
    ".js": "text/javascript; charset=utf-8",
    ".webmanifest": "application/manifest+json",
    ".png": "image/png",
    ".mp4": "video/mp4",
}
_POLICY = "default-src 'self'; media-src blob:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
_HEADERS = {
    "Content-Security-Policy": _POLICY,
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-cache",
}


def file_routes() -> list[web.RouteDef]:
    # A request only ever picks from this table, so no path can lead out of the folder.
    paths = [path for path in _FOLDER.rglob("*") if path.suffix in _TYPES]
    files = {f"/{path.relative_to(_FOLDER).as_posix()}": (path.read_bytes(), _TYPES[path.suffix]) for path in paths}
    files["/"] = files["/index.html"]

    async def file(request: web.Request) -> web.Response:
        if request.path not in files:
            raise web.HTTPNotFound
        body, content_type = files[request.path]
        return web.Response(body=body, headers={"Content-Type": content_type, **_HEADERS})

    return [web.get("/{name:.*}", file)]
