"""Measures how many increments one asyncio process makes in a second, and checks their total.

With `tally dev` running: python clients/python/examples/benchmark.py [TASKS] [SECONDS]
"""

import asyncio
import sys
import time
import uuid

import tallystream


async def main(tasks: int = 1000, seconds: int = 10) -> None:
    async with tallystream.AsyncClient() as tally:
        await tally.create_stream("PYTHON_BENCH", "python-bench.>", counter=True)
        subject = f"python-bench.{uuid.uuid4().hex}"
        started = time.monotonic()

        async def count() -> int:
            made = 0
            while time.monotonic() < started + seconds:
                await tally.incr(subject)
                made += 1
            return made

        made = sum(await asyncio.gather(*(count() for _ in range(tasks))))
        rate = made / (time.monotonic() - started)
        if (counted := await tally.value(subject)) != made:
            raise SystemExit(f"{made} increments were made, and the counter is {counted}")
        print(f"{tasks} tasks made {made} increments, {rate:.0f} a second")


if __name__ == "__main__":
    asyncio.run(main(*map(int, sys.argv[1:])))
