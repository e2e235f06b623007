"""Three plants and a town follow a day's demand, with no coordinator after the start.

Each plant keeps its costs to itself. It needs the extra `cvxpy`.
"""

import asyncio
from contextlib import AsyncExitStack

import cvxpy as cp

import anylag

# A plant's cost is linear · output + quadratic · output², up to its capacity in MW.
PLANTS = {"hydro": (5, 0.10, 60), "coal": (20, 0.05, 150), "gas": (30, 0.10, 100)}
DEMAND = {"03:00": 50, "07:00": 140, "12:00": 190, "18:00": 260, "22:00": 110}


def plant(linear, quadratic, capacity):
    output = cp.Variable(name="output", bounds=[0, capacity])
    cost = linear * output + quadratic * cp.square(output)
    return anylag.Subproblem(cp.Problem(cp.Minimize(cost)), balance={"power": output})


async def main():
    demand = cp.Parameter(value=DEMAND["03:00"])
    problems = {name: plant(*figures) for name, figures in PLANTS.items()}
    problems["town"] = anylag.Subproblem(cp.Problem(cp.Minimize(0)), balance={"power": -demand})

    async with AsyncExitStack() as stack:
        async with anylag.Coordinator(live=True, agents=4, topology="ring") as coordinator:
            access = {"coordinator": coordinator.address, "token_file": coordinator.token_file}
            agents = {
                name: await stack.enter_async_context(anylag.Agent(name, problem, **access))
                for name, problem in problems.items()
            }
            await agents["town"].settled()

        print("time   demand  price  " + "  ".join(f"{name:>6}" for name in PLANTS))
        for time, demand.value in DEMAND.items():
            await agents["town"].update(problems["town"])
            price = (await agents["town"].settled()).prices["power"]
            outputs = [agents[name].estimate.local["output"] for name in PLANTS]
            columns = "  ".join(f"{abs(output):6.1f}" for output in outputs)
            print(f"{time}  {demand.value:6.0f}  {price:5.1f}  {columns}")


if __name__ == "__main__":
    asyncio.run(main())
