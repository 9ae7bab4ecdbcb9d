"""Starting and stopping the daemon's parts."""

import signal
from contextlib import ExitStack
from types import FrameType

import uvicorn

from irsctl.daemon.guard import Guard
from irsctl.daemon.routes import build_app
from irsctl.daemon.service import Service
from irsctl.support.listening import listen

_MAX_CONNECTIONS = 512


def run(
    service: Service,
    host: str,
    port: int,
    name: str,
    token: str | None,
    host_names: list[str],
    mqtt_url: str | None,
    grace_s: float,
) -> None:
    """Until SIGTERM or SIGINT. A command at the tiles then has `grace_s` to finish."""

    class Server(uvicorn.Server):
        def handle_exit(self, sig: int, frame: FrameType | None) -> None:
            self.should_exit = True  # uvicorn's own would raise the signal again at the end
            service.stop_soon()

    config = uvicorn.Config(
        Guard(build_app(service, name), host, token, host_names),
        lifespan="off",
        ws="none",
        log_config=None,
        access_log=False,
        proxy_headers=False,
        server_header=False,
        limit_concurrency=_MAX_CONNECTIONS,
        timeout_keep_alive=60,
        timeout_graceful_shutdown=int(grace_s),
    )
    server = Server(config)
    with ExitStack() as stack:
        listener = stack.enter_context(listen(host, port))
        if mqtt_url:
            from irsctl.daemon.mqtt import Bridge

            bridge = Bridge(mqtt_url, name, service)
            stack.callback(bridge.stop)
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, server.handle_exit)
        if mqtt_url:  # first, so that a daemon whose name is taken leaves the tiles alone
            bridge.start()
        service.start()
        stack.callback(service.stop, grace_s)
        shown = f"[{host.strip('[]')}]" if ":" in host else host
        print(f"http://{shown}:{listener.getsockname()[1]}", flush=True)
        server.run([listener])
