"""Subscribes through an edge, publishes a value and prints it: client.py ws://127.0.0.1:8080/"""

import asyncio
import json
import sys

from websockets.client import connect


async def main(url: str) -> None:
    async with connect(url) as edge:
        requests = {
            "authenticate": None,
            "subscribe": {"address": "/test/*/*"},
            "publish": {"address": "/test/1/2", "data": {"from": "Python"}},
        }
        for tx, (action, payload) in enumerate(requests.items()):
            await edge.send(json.dumps({"tx": tx, "action": action, "payload": payload}))
        async for text in edge:
            message = json.loads(text)
            if message["payload"].get("status") == 2:
                sys.exit(message["payload"]["reason"])
            if message["action"] == "notify":
                print(message["payload"]["address"], json.dumps(message["payload"]["data"]))
                return


asyncio.run(main(sys.argv[1]))
