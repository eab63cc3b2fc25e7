"""Asks /api/v1 as an app does, and holds every answer to docs/openapi.yaml."""

import http.client
import json
import re
from pathlib import Path
from urllib.parse import urlencode

import jsonschema
import referencing
import yaml
from referencing.jsonschema import DRAFT202012

DOCS = Path(__file__).parents[1] / "docs"
OPENAPI = yaml.safe_load((DOCS / "openapi.yaml").read_text())

_FILES = {f"schemas/{path.name}": json.loads(path.read_text()) for path in (DOCS / "schemas").iterdir()}
_REGISTRY = referencing.Registry().with_resources(
    (f"file:///{name}", DRAFT202012.create_resource(content))
    for name, content in (_FILES | {"openapi.yaml": OPENAPI}).items()
)


def request(port, path, token, method="GET", **headers):
    """The response, and its body."""
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=60)
    headers = {name.replace("_", "-"): value for name, value in headers.items()}
    connection.request(method, path, headers=headers | ({"Authorization": f"Bearer {token}"} if token else {}))
    response = connection.getresponse()
    body = response.read() if response.status != 101 else b""
    connection.close()
    return response, body


def ask(port, token, route, expect=200, **query):
    response, body = request(port, f"/api/v1/{route}?{urlencode(query, doseq=True)}", token)
    assert (response.status, response.headers.get_content_type()) == (expect, "application/json"), body
    operation = OPENAPI["paths"]["/api/v1/" + re.sub(r"/\d+$", "/{night}", route)]["get"]
    described = _followed(operation["responses"][str(expect)])["content"]["application/json"]["schema"]
    schema = {"$ref": f"file:///openapi.yaml{described['$ref']}", "unevaluatedProperties": False}
    jsonschema.Draft202012Validator(schema, registry=_REGISTRY).validate(content := json.loads(body))
    if expect == 200:
        assert set(query) <= {_followed(parameter)["name"] for parameter in operation["parameters"]}
    return content


def _followed(part):
    return _REGISTRY.resolver("file:///openapi.yaml").lookup(part["$ref"]).contents if "$ref" in part else part
