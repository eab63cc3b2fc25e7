"""What the web server answers. Only this package and `site` import aiohttp, which is loaded on the first visit."""
