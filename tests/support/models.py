"""UM-Bridge models, served on loopback by the `umbridge` package's own server."""

import asyncio
import threading
from contextlib import contextmanager
from unittest import mock

import umbridge
from aiohttp import web


class Model(umbridge.Model):
    """`f(vectors, config)` gives the list of output vectors."""

    def __init__(self, name, f, inputs, outputs=(1,)):
        super().__init__(name)
        self.f, self.inputs, self.outputs = f, list(inputs), list(outputs)

    def get_input_sizes(self, config):
        return self.inputs

    def get_output_sizes(self, config):
        return self.outputs

    def supports_evaluate(self):
        return True

    def __call__(self, parameters, config):
        return self.f(parameters, config)


@contextmanager
def serve_models(*models, middleware=None, slots=32):
    """Give the server's "umbridge+http://127.0.0.1:port". It runs `slots` points at once."""
    # The package would listen on every interface, so its application is run here instead.
    with mock.patch.object(web, "run_app") as run_app:
        umbridge.serve_models(list(models), max_workers=slots)
    app = run_app.call_args.args[0]
    if middleware is not None:
        app.middlewares.append(web.middleware(middleware))
    loop = asyncio.new_event_loop()
    runner = web.AppRunner(app, handler_cancellation=True, shutdown_timeout=0.1)
    loop.run_until_complete(runner.setup())
    loop.run_until_complete(web.TCPSite(runner, "127.0.0.1", 0).start())
    thread = threading.Thread(target=loop.run_forever, daemon=True)
    thread.start()
    try:
        yield f"umbridge+http://127.0.0.1:{runner.addresses[0][1]}"
    finally:
        asyncio.run_coroutine_threadsafe(runner.cleanup(), loop).result(30)
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()
