"""/api/v1, the HTTP API for apps. docs/openapi.yaml describes it, and its answers only ever gain fields."""
