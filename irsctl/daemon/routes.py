"""The HTTP interface under /v1, and the live page."""

import asyncio
import json
import time
from collections import deque
from collections.abc import AsyncIterator, Awaitable, Callable
from concurrent.futures import Future
from contextlib import suppress
from functools import lru_cache, partial
from importlib.metadata import version
from importlib.resources import files
from typing import Annotated, Any, TypeVar

from fastapi import FastAPI, Query, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import StreamingResponse
from pydantic import Field
from pydantic_core import to_json
from starlette.exceptions import HTTPException
from starlette.types import Receive, Scope, Send

from irsctl.daemon import commands, solutions
from irsctl.daemon.commands import RefusedError
from irsctl.daemon.service import HOLD_S, POLL_S, Service, log_command
from irsctl.daemon.supervisor import Answer, describe
from irsctl.errors import IrsError
from irsctl.model import calibration_wire
from irsctl.model.reflections import ReflectionTable
from irsctl.model.validation import Checked, as_plain

MAX_STREAMS = 64
MAX_PATTERNS = MAX_STREAMS  # each open page asks for the pattern at every change
FINEST_STEP_DEG = 0.5
_BODY_TIMEOUT_S = 20  # for a request's whole body to arrive; a judgement
_T = TypeVar("_T")
_PAGE = {"": "text/html", "page.js": "text/javascript", "page.css": "text/css"}
_PAGE_POLICY = "default-src 'self'; img-src data:; frame-ancestors 'none'; form-action 'none'"
_FAILURES: dict[int | str, dict[str, Any]] = {
    409: {"description": "No codebook is loaded, or the client is too old for the calibration"},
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
            checked = commands.parse(name, commands.decode(await _body(request, service)))
            command = service.submit(name, checked)
            answer = await _result(command.answer, request, command.abandon)
        except Exception as error:
            log_command(origin, name, started, error)
            return await _on_error(request, error)
        asyncio.get_running_loop().call_soon(log_command, origin, name, started, answer)
        return _json(answer)

    return handle


async def _result(future: Future[_T], request: Request, give_up: Callable[[], None]) -> _T:
    """Wait for another thread's result. `give_up` is called if the client disconnects first."""
    result = asyncio.wrap_future(future)
    try:
        await asyncio.wait([result], timeout=HOLD_S)
        while not result.done():
            if await request.is_disconnected():
                give_up()
            await asyncio.wait([result], timeout=POLL_S)
    except asyncio.CancelledError:  # uvicorn's time for the shutdown has run out
        raise RefusedError(
            503, "the daemon is shutting down with this request unfinished. Its outcome is unknown."
        ) from None
    return result.result()


def _add_readers(app: FastAPI, service: Service, name: str) -> None:
    computing, streaming = asyncio.Semaphore(MAX_PATTERNS), asyncio.Semaphore(MAX_STREAMS)
    packing = asyncio.Lock()  # so that clients that connect at once share one packed calibration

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
        calibration = calibration_wire.encode_description(table) | {
            "version": now.calibration_version
        }
        return _json(described | {"calibration": calibration})

    @app.get("/v1/calibration", summary="The reflections, as NumPy's .npz")
    async def calibration(format: int = 1) -> Response:
        table = service.supervisor.state.aperture.table
        if table.coupling and format < calibration_wire.COUPLING_FORMAT:
            raise RefusedError(
                409,
                "this calibration has coupling, which the client would ignore. Upgrade it, so that "
                "it asks for ?format=2; or serve with --no-coupling.",
            )
        async with packing:
            packed = await asyncio.to_thread(_packed_calibration, table)
        return Response(packed, media_type="application/octet-stream")

    @app.get("/v1/pattern", summary="The predicted pattern of the last latched states")
    async def pattern(request: Request, query: Annotated[_Resolution, Query()]) -> Response:
        now, solver = service.supervisor.state, service.pattern_solver
        if now.states is None:
            raise RefusedError(503, "no states are known yet, as the tiles have not answered.")
        if computing.locked():
            raise RefusedError(429, f"{MAX_PATTERNS} patterns are waiting. Try again shortly.")
        work = partial(solutions.pattern_json, now.states, now.beam, now.version, query.step_deg)
        async with computing:
            solve = solver.submit(now.aperture, work)
            content = await _result(solve.future, request, partial(solver.stop, solve))
        return Response(content, media_type="application/json")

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


async def _body(request: Request, service: Service) -> bytes:
    if int(request.headers.get("content-length", 0)) > commands.MAX_BODY:
        raise commands.too_large()
    body, deadline = bytearray(), time.perf_counter() + _BODY_TIMEOUT_S
    while time.perf_counter() < deadline:
        if service.stopping:
            raise commands.shutting_down()
        with suppress(TimeoutError):
            async with asyncio.timeout(POLL_S):
                message = await request.receive()
            if message["type"] == "http.disconnect":
                break
            body += message.get("body", b"")
            if len(body) > commands.MAX_BODY:
                raise commands.too_large()
            if not message.get("more_body"):
                return bytes(body)
    raise RefusedError(408, f"the body did not arrive within {_BODY_TIMEOUT_S} s.")


@lru_cache(maxsize=1)
def _packed_calibration(table: ReflectionTable) -> bytes:
    return calibration_wire.encode_arrays(table)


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
