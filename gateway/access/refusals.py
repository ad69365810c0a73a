"""The ways in which a request is turned away before it reaches a route."""

from schemas.errors import Problem


class NotSignedIn(Problem):
    status, title = 401, "Not signed in"


class Forbidden(Problem):
    status, title = 403, "Forbidden"


class TooSlow(Problem):
    status, title = 408, "Too slow"


class TooMany(Problem):
    status, title = 429, "Too many requests"


HEADERS = {
    NotSignedIn.status: {"WWW-Authenticate": 'Bearer realm="bodybus"'},
    TooSlow.status: {"Connection": "close"},
    TooMany.status: {"Retry-After": "1"},
}
