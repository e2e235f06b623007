"""Six sensors on a ring estimate a field's plane together, while it changes and one of them leaves.

Each sensor measures only near its own place, so none could find the plane's slopes by itself.
"""

import asyncio
from contextlib import AsyncExitStack

import numpy as np

import anylag

PLACES = {f"sensor-{k}": 10 * np.array([np.cos(k), np.sin(k)]) for k in range(6)}
random = np.random.default_rng(0)


def measure(name, plane):
    """Twenty positions, and the noisy level at each."""
    positions = PLACES[name] + random.normal(size=(20, 2))
    return positions, positions @ plane[:2] + plane[2] + random.normal(size=20)


async def report(title, agent, readings):
    estimate = await agent.settled()
    positions, levels = map(np.concatenate, zip(*readings.values(), strict=True))
    pooled = np.linalg.lstsq(np.column_stack([positions, np.ones(len(levels))]), levels)[0]
    print(f"{title}\n  {agent.name} has {estimate.x.round(2)}, from {estimate.neighbours}")
    print(f"  all readings give {pooled.round(2)}")


async def main():
    readings = {name: measure(name, [0.5, -0.2, 20.0]) for name in PLACES}
    options = {"live": True, "agents": 6, "topology": "ring", "loss": "squared", "l2": 0}
    async with anylag.Coordinator(**options) as coordinator, AsyncExitStack() as stack:
        access = {"coordinator": coordinator.address, "token_file": coordinator.token_file}
        sensors = {name: anylag.Agent(name, readings[name], **access) for name in PLACES}
        *others, last = sensors.values()
        for sensor in others:
            await stack.enter_async_context(sensor)

        async with last:
            await report("The first plane", others[0], readings)
            for name, sensor in sensors.items():
                readings[name] = measure(name, [0.1, 0.4, 23.0])
                await sensor.update(readings[name])
            await report("The field has changed", last, readings)

        del readings[last.name]
        async for estimate in others[0].estimates():
            if last.name not in estimate.neighbours:
                break
        await report(f"{last.name} has left", others[0], readings)


if __name__ == "__main__":
    asyncio.run(main())
