"""A real Dask scheduler, or with its address a worker, that touches only loopback and serves no web page."""

import asyncio
import sys

from distributed import Scheduler, Worker
from distributed.comm import inproc


async def serve(address=None):
    inproc.global_manager._ip = "127.0.0.1"  # or Dask asks the routing table for the way to a public host
    options = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}
    async with Worker(address, nthreads=1, **options) if address else Scheduler(port=0, **options) as node:
        node.http_server.stop()  # Dask opens it even with no dashboard
        print(node.address, flush=True)
        await node.finished()


if __name__ == "__main__":
    asyncio.run(serve(*sys.argv[1:]))
