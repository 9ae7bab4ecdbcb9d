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
from irsctl.daemon.jobs.runner import JobRunner
from irsctl.daemon.service import HOLD_S, POLL_S, Command, Service, log_command
from irsctl.daemon.supervisor import Answer, describe
from irsctl.errors import IrsError
from irsctl.model import calibration_wire
from irsctl.model.channels import CHANNEL_KEYS, ChannelRequest
from irsctl.model.reflections import ReflectionTable
from irsctl.model.validation import Checked, as_plain

MAX_STREAMS = 64
MAX_PATTERNS = MAX_STREAMS  # each open page asks for the pattern at every change
FINEST_STEP_DEG = 0.5
_BODY_TIMEOUT_S = 20  # for a request's whole body to arrive; a judgement
_T = TypeVar("_T")
# The files that need no token: for each path, its file in this package, and its type.
_PUBLIC = {
    "": ("page/index.html", "text/html"),
    "page.css": ("page/page.css", "text/css"),
    "page.js": ("page/page.js", "text/javascript"),
    "bench.js": ("page/bench.js", "text/javascript"),
    "IrsClient.m": ("matlab/IrsClient.m", "text/plain"),
}
_NO_SNIFFING = {"X-Content-Type-Options": "nosniff"}
# For the commands that answer with a job. A client's last reading is followed by the whole fit.
_ABOUT_JOBS, _LONGEST_WAIT_S = ("jobs", "resume", "job", "reading", "cancel"), 600
_PAGE_POLICY = "default-src 'self'; img-src data:; frame-ancestors 'none'; form-action 'none'"
_FAILURES: dict[int | str, dict[str, Any]] = {
    409: {"description": "A job has the tiles, or the request does not fit the daemon's state"},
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
        described: Any = {"responses": _FAILURES, "openapi_extra": _openapi(command, model)}
        add = app.get if command == "job" else app.post
        route = add(f"/v1/{path}", summary=summary, operation_id=command, **described)
        route(_command_handler(service, command))
    _add_readers(app, service, name)
    _add_job_readers(app, service.jobs)
    for path, (file, kind) in _PUBLIC.items():
        app.get(f"/{path}", include_in_schema=False)(_file_handler(file, kind))
    for kind_of_error in (IrsError, RequestValidationError, HTTPException):
        app.add_exception_handler(kind_of_error, _on_error)
    return app


def _openapi(command: str, model: type[Checked]) -> dict[str, Any]:
    """A job's id is in the path, and not in the body."""
    schema, extra = model.model_json_schema(), {}
    if command == "steer":
        own = ChannelRequest.model_json_schema()["properties"]
        schema["properties"] |= {key: own[key] for key in CHANNEL_KEYS}
    if job := schema["properties"].pop("job", None):
        schema["required"].remove("job")
        extra["parameters"] = [{"name": "job", "in": "path", "required": True, "schema": job}]
    body = {"requestBody": {"content": {"application/json": {"schema": schema}}}}
    return extra | ({} if command == "job" else body)


def _command_handler(service: Service, name: str) -> Callable[[Request], Awaitable[Response]]:
    async def handle(request: Request) -> Response:
        started, origin = time.perf_counter(), request.client.host if request.client else "?"
        try:
            content = commands.decode(await _body(request, service)) | request.path_params
            command = service.submit(name, commands.parse(name, content))
            if name in _ABOUT_JOBS:
                answer = await _job_answer(command, request, service.jobs)
            else:
                answer = await _result(command.answer, request, command.abandon)
        except Exception as error:
            log_command(origin, name, started, error)
            return await _on_error(request, error)
        if name not in ("job", "measure"):  # clients repeat these several times a second
            asyncio.get_running_loop().call_soon(log_command, origin, name, started, answer)
        return _json(answer)

    return handle


async def _job_answer(command: Command, request: Request, jobs: JobRunner) -> Answer:
    """The job once it waits or has ended; or as it stands, if that takes too long."""
    job_id = getattr(command.request, "job", None)
    until = time.perf_counter() + _LONGEST_WAIT_S
    result = asyncio.wrap_future(command.answer)
    while not (await asyncio.wait([result], timeout=POLL_S))[0]:
        is_over = time.perf_counter() > until or await request.is_disconnected()
        if is_over and job_id and command.name != "resume":
            result.cancel()
            return jobs.describe(job_id)
    if not await request.is_disconnected():
        jobs.note_announced(result.result(), to_its_sender=command.name != "job")
    return result.result()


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

    @app.get("/v1/readings", summary="The latest readings, each with its predicted gain")
    async def readings(after: int = 0) -> Response:
        aperture, recent = service.supervisor.state.aperture, service.jobs.recent
        return _json({"readings": await asyncio.to_thread(recent.after, after, aperture)})

    @app.get("/v1/surface", summary="The surface's description and its calibration's provenance")
    async def surface() -> Response:
        now = service.supervisor.state
        aperture, table = now.aperture, now.aperture.table
        described: dict[str, Any] = {
            "name": name,
            "surface": as_plain(aperture.surface) | {"calibration": None},
        }
        described |= {"takes_aim": True, "has_instrument": bool(service.jobs.meter)}
        described["source"] = service.jobs.source
        described |= {"frequency_hz": aperture.frequency_hz}
        calibration = calibration_wire.encode_description(table) | {
            "version": now.calibration_version
        }
        return _json(described | {"calibration": calibration})

    @app.get("/v1/calibration", summary="The reflections, as NumPy's .npz")
    async def calibration(format: int = 1) -> Response:
        table = (aperture := service.supervisor.state.aperture).table
        if aperture.surface.absent and format < calibration_wire.ABSENT_FORMAT:
            raise RefusedError(
                409,
                "this surface has absent elements, which the client would take for real ones. "
                "Upgrade it, so that it asks for ?format=3.",
            )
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


def _add_job_readers(app: FastAPI, jobs: JobRunner) -> None:
    @app.get("/v1/jobs", summary="The jobs that the daemon keeps, newest first")
    async def listing() -> Response:
        return _json({"jobs": await asyncio.to_thread(jobs.listing)})

    @app.get("/v1/jobs/{job}/files/{name}", summary="A job's log, run or calibration")
    async def download(job: str, name: str) -> Response:
        jobs.describe(job)
        if name not in (names := jobs.folder.files(job)):
            listed = ", ".join(names) or "none"
            raise RefusedError(404, f"job {job} has no file {name!r:.40}. Its files: {listed}.")
        headers = {"Content-Disposition": f'attachment; filename="{name}"'} | _NO_SNIFFING
        return StreamingResponse(jobs.folder.pieces(job, name), 200, headers, "text/plain")


async def _changes(service: Service) -> AsyncIterator[bytes]:
    loop, changed, supervisor = asyncio.get_running_loop(), asyncio.Event(), service.supervisor
    unsent = deque(
        [(supervisor.state, service.status())], maxlen=64
    )  # a slow reader misses the oldest

    def listener() -> None:
        unsent.append((supervisor.state, service.status()))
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
    content = (files("irsctl.daemon") / name).read_bytes()
    headers = {"Content-Security-Policy": _PAGE_POLICY} | _NO_SNIFFING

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
