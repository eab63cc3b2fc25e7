"""Follows every night on a broker: python subscriber.py [HOST [PORT]]

Needs `pip install aiomqtt`. From another machine, put the viewer's token in STREAMSLEEP_TOKEN.
"""

import asyncio
import json
import os
import sys

import aiomqtt


async def follow(host: str = "127.0.0.1", port: str = "1883") -> None:
    revisions: dict[tuple[str, str, int], int] = {}
    token = os.environ.get("STREAMSLEEP_TOKEN")
    async with aiomqtt.Client(host, int(port), username=token and "viewer", password=token) as client:
        await client.subscribe([("streamsleep/v1/+/stage", 1), ("streamsleep/v1/+/revision", 1)])
        print("subscribed", file=sys.stderr)
        async for message in client.messages:
            label = json.loads(message.payload)
            epoch = label["device"], label["session"], label["epoch"]
            if label["revision"] > revisions.get(epoch, -1):  # The highest revision holds.
                revisions[epoch] = label["revision"]
                print(label["device"], label["epoch"], label["stage"], label["status"], flush=True)


# The MQTT client cannot run on Windows' default event loop.
with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
    runner.run(follow(*sys.argv[1:]))
