"""The one call that changes a run: `POST /faults`, with a token and a JSON object."""

import json
import secrets
from dataclasses import asdict
from http import HTTPStatus
from typing import Any
from urllib.parse import urlsplit
from wsgiref.types import WSGIEnvironment

from coordinator.runtime.changes import LiveChanges, NotNowError
from scenarios.errors import InputError

# A change that is not made in this time still waits, as for agents that have yet to join.
ANSWER_WAIT_S = 5.0


class Control:
    def __init__(self, changes: LiveChanges, public_url: str | None) -> None:
        self.token = secrets.token_urlsafe(24)
        self._changes, self._public_host = changes, _host_of(public_url or "")

    def answer(self, request: WSGIEnvironment) -> tuple[HTTPStatus, dict[str, Any]]:
        # A browser names the site whose page makes the call. A script names none.
        hosts = {request.get("HTTP_HOST", "").lower(), self._public_host} - {""}
        if "HTTP_ORIGIN" in request and _host_of(request["HTTP_ORIGIN"]) not in hosts:
            return HTTPStatus.FORBIDDEN, {"error": "another site cannot change this run"}
        given = request.get("HTTP_AUTHORIZATION", "").encode()
        if not secrets.compare_digest(given, f"Bearer {self.token}".encode()):
            return HTTPStatus.FORBIDDEN, {"error": "this needs the token in the announced address"}
        try:
            body = json.loads(request["wsgi.input"].read())
        except (ValueError, RecursionError):
            body = None
        if not isinstance(body, dict):
            return HTTPStatus.BAD_REQUEST, {"error": "the body must be a JSON object"}
        try:
            return HTTPStatus.OK, asdict(self._changes.ask(body).result(ANSWER_WAIT_S))
        except InputError as error:
            return HTTPStatus.BAD_REQUEST, {"error": str(error)}
        except NotNowError as error:
            return HTTPStatus.CONFLICT, {"error": str(error)}
        except TimeoutError:
            return HTTPStatus.ACCEPTED, {"text": "waiting for the coordinator"}


def _host_of(url: str) -> str:
    try:
        return urlsplit(url).netloc.lower()
    except ValueError:
        return ""
