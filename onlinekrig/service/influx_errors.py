"""What InfluxDB's clients and Telegraf read in the body of a refusal."""

PATHS = ("/write", "/api/v2/write", "/api/v3/write_lp", "/ping", "/health")
_CODES = {
    400: "invalid",
    401: "unauthorized",
    403: "forbidden",
    413: "request too large",
    422: "unprocessable entity",
    429: "too many requests",
    503: "unavailable",
    507: "unavailable",
}


def keys_for(status: int, detail: str) -> dict[str, str]:
    """Version 1 reads `error`, version 2 reads `code` and `message`, and version 3 reads either."""
    return {"error": detail, "code": _CODES.get(status, "internal error"), "message": detail}
