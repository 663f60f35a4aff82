"""The main program of a local worker, which lives as long as its standard input is open."""

import asyncio
import contextlib
import gc
import logging
import os
import pickle
import signal
import sys
import threading

from dsfft.execution.local import LOOPBACK


def main() -> None:
    import dask
    from distributed import Worker

    try:
        address, config = pickle.load(sys.stdin.buffer)
    except EOFError:
        return
    _end_with_job()
    dask.config.update(dask.config.config, config)
    # The sampling profiler would take the GIL from the user's function 100 times a second.
    dask.config.set({"distributed.worker.profile.enabled": False})
    logging.getLogger("distributed").setLevel(logging.CRITICAL)

    async def serve() -> None:
        worker = await Worker(
            address,
            name=os.getpid(),
            nthreads=1,
            host=LOOPBACK,
            dashboard_address=f"{LOOPBACK}:0",
            memory_limit=0,  # it holds no data that pausing or spilling could free
            death_timeout=60,
        )
        await worker.finished()

    signal.signal(signal.SIGTERM, _leave)
    asyncio.new_event_loop().run_until_complete(serve())


def _leave(*_: object) -> None:
    """Exit as a script does, so that the user's files are flushed, but without Dask's farewells."""
    logging.disable()
    gc.freeze()
    sys.exit()


def _end_with_job() -> None:
    pipe = os.dup(0)
    with open(os.devnull) as nothing:
        os.dup2(nothing.fileno(), 0)

    def watch() -> None:
        os.read(pipe, 1)
        if sys.platform != "win32":
            os.killpg(0, signal.SIGKILL)
        os._exit(1)

    threading.Thread(target=watch, name="dsfft-watch", daemon=True).start()
    if sys.platform == "linux":
        import fcntl

        # The thread needs the GIL. SIGIO, sent to the whole group when the pipe closes, does not.
        with contextlib.suppress(OSError):
            fcntl.fcntl(pipe, fcntl.F_SETOWN, -os.getpgrp())
            fcntl.fcntl(pipe, fcntl.F_SETFL, fcntl.fcntl(pipe, fcntl.F_GETFL) | os.O_ASYNC)
