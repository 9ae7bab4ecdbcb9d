"""The HTTP interface under /v1, and the live page."""

import asyncio
import io
import json
import time
from collections import deque
from collections.abc import AsyncIterator, Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from importlib.metadata import version
from importlib.resources import files
from typing import Annotated, Any

import numpy as np
from fastapi import FastAPI, Query, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import StreamingResponse
from pydantic import Field
from pydantic_core import to_json
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect
from starlette.types import Receive, Scope, Send

from irsctl.daemon import commands
from irsctl.daemon.commands import RefusedError
from irsctl.daemon.service import Service, log_command
from irsctl.daemon.supervisor import Answer, State, describe
from irsctl.errors import IrsError
from irsctl.model.validation import Checked, as_plain
from irsctl.radiation.pattern import metrics_json

MAX_STREAMS = 64
MAX_COMPUTING = 8  # patterns and calibrations being prepared, or waiting to be
FINEST_STEP_DEG = 0.5
_BODY_S = 20
_PAGE = {"": "text/html", "page.js": "text/javascript", "page.css": "text/css"}
_PAGE_POLICY = "default-src 'self'; img-src data:; frame-ancestors 'none'; form-action 'none'"
_FAILURES: dict[int | str, dict[str, Any]] = {
    422: {"description": "A bad request: `error` says why, and `field` where"},
    429: {"description": "The queue is full; nothing was done"},
    503: {"description": "A tile did not confirm: `error` names it"},
    507: {"description": "The disk is full; nothing was done"},
}


class _Resolution(Checked):
    step_deg: Annotated[float, Field(ge=FINEST_STEP_DEG, le=45)] = 2


def build_app(service: Service, name: str) -> FastAPI:
    # FastAPI's own documentation pages load scripts from elsewhere.
    app = FastAPI(title="irsctl", version=version("irsctl"), docs_url=None, redoc_url=None)
    for command, (model, path, summary) in commands.COMMANDS.items():
        body = {"content": {"application/json": {"schema": model.model_json_schema()}}}
        described: Any = {"responses": _FAILURES, "openapi_extra": {"requestBody": body}}
        route = app.post(f"/v1/{path}", summary=summary, operation_id=command, **described)
        route(_command_handler(service, command))
    _add_readers(app, service, name)
    for path, kind in _PAGE.items():
        app.get(f"/{path}", include_in_schema=False)(_file_handler(path or "index.html", kind))
    for kind_of_error in (IrsError, RequestValidationError, HTTPException):
        app.add_exception_handler(kind_of_error, _on_error)
    return app


def _command_handler(service: Service, name: str) -> Callable[[Request], Awaitable[Response]]:
    async def handle(request: Request) -> Response:
        started, origin = time.perf_counter(), request.client.host if request.client else "?"
        try:
            checked = commands.parse(name, commands.decode(await _body(request)))
            answer = await asyncio.wrap_future(service.submit(name, checked))
        except Exception as error:
            log_command(origin, name, started, error)
            return await _on_error(request, error)
        asyncio.get_running_loop().call_soon(log_command, origin, name, started, answer)
        return _json(answer)

    return handle


def _add_readers(app: FastAPI, service: Service, name: str) -> None:
    pool, computing = ThreadPoolExecutor(1, "irsctl-pattern"), asyncio.Semaphore(MAX_COMPUTING)
    streaming = asyncio.Semaphore(MAX_STREAMS)

    async def aside(work: Callable[[State], bytes]) -> bytes:
        if computing.locked():
            raise RefusedError(429, "too many patterns are being computed. Try again shortly.")
        async with computing:
            return await asyncio.wrap_future(pool.submit(work, service.supervisor.state))

    @app.get("/v1/health", summary="Whether the tiles hold the last latched states")
    async def health(request: Request) -> Response:
        found = service.health()
        return _json(found if request.scope["trusted"] else {"ok": found["ok"]})

    @app.get("/v1/state", summary="The last latched states, and what they were solved for")
    async def state() -> Response:
        return _json(service.state())

    @app.get("/v1/surface", summary="The surface's description and its calibration's provenance")
    async def surface() -> Response:
        now = service.supervisor.state
        aperture, table = now.aperture, now.aperture.table
        described: dict[str, Any] = {
            "name": name,
            "surface": as_plain(aperture.surface) | {"calibration": None},
        }
        described["takes_aim"] = True
        described |= {"frequency_hz": aperture.frequency_hz}
        calibration = {"name": table.name, "notes": table.notes, "version": now.calibration_version}
        return _json(described | {"calibration": calibration})

    @app.get("/v1/calibration", summary="The reflections, as NumPy's .npz")
    async def calibration(format: int = 1) -> Response:
        return Response(
            await aside(lambda now: _npz(now, format)), media_type="application/octet-stream"
        )

    @app.get("/v1/pattern", summary="The predicted pattern of the last latched states")
    async def pattern(query: Annotated[_Resolution, Query()]) -> Response:
        return Response(
            await aside(lambda now: _pattern(now, query.step_deg)), media_type="application/json"
        )

    class Stream(StreamingResponse):
        async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
            if streaming.locked():
                raise RefusedError(429, f"{MAX_STREAMS} streams are open. Close one.")
            async with streaming:
                await super().__call__(scope, receive, send)

    @app.get("/v1/events", summary="The state now and at each change, as server-sent events")
    async def events() -> Response:
        headers = {"Cache-Control": "no-store"}
        return Stream(_changes(service), media_type="text/event-stream", headers=headers)


async def _changes(service: Service) -> AsyncIterator[bytes]:
    loop, changed, supervisor = asyncio.get_running_loop(), asyncio.Event(), service.supervisor
    unsent = deque(
        [(supervisor.state, supervisor.health())], maxlen=64
    )  # a slow reader misses the oldest

    def listener() -> None:
        unsent.append((supervisor.state, supervisor.health()))
        with suppress(RuntimeError):  # the loop has ended
            loop.call_soon_threadsafe(changed.set)

    service.listeners.add(listener)
    try:
        while not service.stopping:
            changed.clear()
            while unsent:
                yield b"data: " + to_json(describe(*unsent.popleft())) + b"\n\n"
                await asyncio.sleep(0)
            try:
                await asyncio.wait_for(changed.wait(), 10)
            except TimeoutError:
                yield b": still here\n\n"
    finally:
        service.listeners.discard(listener)


async def _body(request: Request) -> bytes:
    if int(request.headers.get("content-length", 0)) > commands.MAX_BODY:
        raise commands.too_large()
    body = bytearray()
    try:
        async with asyncio.timeout(_BODY_S):
            async for chunk in request.stream():
                body += chunk
                if len(body) > commands.MAX_BODY:
                    raise commands.too_large()
    except (TimeoutError, ClientDisconnect) as error:
        raise RefusedError(408, f"the body did not arrive within {_BODY_S} s.") from error
    return bytes(body)


def _pattern(state: State, step_deg: float) -> bytes:
    if not (pattern := state.pattern):
        raise RefusedError(503, "no states are known yet, as the tiles have not answered.")
    theta, phi, gain = pattern.hemisphere(step_deg)
    grid = {"theta_deg": theta.tolist(), "phi_deg": phi.tolist(), "gain_db": gain.round(2).tolist()}
    about = {"metrics": metrics_json(pattern.metrics()), "warnings": pattern.warnings}
    return to_json(grid | about | {"version": state.version})


def _npz(state: State, format: int) -> bytes:
    table, stream = state.aperture.table, io.BytesIO()
    grid = np.zeros(0) if table.frequencies_hz is None else table.frequencies_hz
    arrays: dict[str, Any] = {"values": table.values, "frequencies_hz": grid}
    if coupling := table.coupling:
        if format < 2:
            raise RefusedError(
                409,
                "this calibration has coupling, which the client would ignore. Upgrade it, so that "
                "it asks for ?format=2; or serve with --no-coupling.",
            )
        arrays |= {
            f"coupling_{key}": getattr(coupling, key) for key in ("offsets", "terms", "board")
        }
    np.savez(stream, **arrays)
    return stream.getvalue()


def _file_handler(name: str, kind: str) -> Callable[[], Awaitable[Response]]:
    content = (files("irsctl.daemon") / "page" / name).read_bytes()
    headers = {"Content-Security-Policy": _PAGE_POLICY, "X-Content-Type-Options": "nosniff"}

    async def handle() -> Response:
        return Response(content, media_type=kind, headers=headers)

    return handle


async def _on_error(request: Request, error: Exception) -> Response:
    status, answer = commands.failure(error)
    if isinstance(error, RequestValidationError):
        first = error.errors()[0]
        status, answer = (
            422,
            {"error": f"{first['loc'][-1]}: {first['msg']}.", "field": first["loc"][-1]},
        )
    elif isinstance(error, HTTPException):
        status, answer = (
            error.status_code,
            {"error": f"{error.detail}. /openapi.json lists the routes."},
        )
    headers = {"Retry-After": "1"} if status in (429, 503) else None
    return Response(json.dumps(answer), status, headers, "application/json")


def _json(answer: Answer) -> Response:
    return Response(to_json(answer), media_type="application/json")
