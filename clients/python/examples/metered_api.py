"""A translation API that limits, meters and invoices its own calls.

With `tally dev` running:

    pip install ./clients/python fastapi uvicorn
    uvicorn --app-dir clients/python/examples metered_api:app

    curl localhost:8000/translate -H 'Api-Key: key-of-ann' --json '{"text": "hello world"}'
    curl localhost:8000/invoices/2027/1 -H 'Api-Key: key-of-ann'

Any number of such processes can run side by side, since all that they count is in the cluster.
"""

import math
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass
from datetime import date
from typing import Annotated

import tallystream
from fastapi import Depends, FastAPI, Header, HTTPException, Path, Request
from fastapi.responses import JSONResponse
from pydantic import BaseModel
from tallystream import Increment


@dataclass(frozen=True)
class Customer:
    name: str
    call_rate: str
    words_per_month: int

    @property
    def subject(self) -> str:
        """What the subjects of its counters begin with. A name can hold any character."""
        return f"usage.{tallystream.escape(self.name)}"


# A real service would keep these in its own database.
CUSTOMERS = {
    "key-of-ann": Customer("ann@example.com", call_rate="5/1h", words_per_month=100),
    "key-of-bob": Customer("bob@example.com", call_rate="1000/1m", words_per_month=1_000_000),
}
CENTS = {"calls": 5, "words": 2}
DICTIONARY = {"hello": "hallo", "world": "Welt"}

tally = tallystream.AsyncClient()


@asynccontextmanager
async def lifespan(_: FastAPI) -> AsyncIterator[None]:
    async with tally:
        await tally.create_stream("USAGE", "usage.>", counter=True, windows=["month"])
        yield


app = FastAPI(lifespan=lifespan)


def find_customer(api_key: Annotated[str, Header()]) -> Customer:
    if api_key not in CUSTOMERS:
        raise HTTPException(401, "the API key is unknown")
    return CUSTOMERS[api_key]


Caller = Annotated[Customer, Depends(find_customer)]


@app.exception_handler(tallystream.LimitExceeded)
def refuse(_: Request, refusal: tallystream.LimitExceeded) -> JSONResponse:
    headers = {}
    if refusal.retry_after is not None:
        headers["Retry-After"] = str(math.ceil(refusal.retry_after))
    return JSONResponse({"detail": str(refusal)}, 429, headers)


class Text(BaseModel):
    text: str


@app.post("/translate")
async def translate(given: Text, customer: Caller) -> Text:
    words = given.text.split()
    usage = [
        Increment(f"{customer.subject}.calls", 1, rates=customer.call_rate),
        Increment(
            f"{customer.subject}.words", len(words), limits=f"{customer.words_per_month}/month"
        ),
    ]
    # One step checks both limits and counts both amounts. If the work then fails, or this process
    # dies, the hold is undone and the customer pays nothing. The call still counts toward the rate.
    async with tally.hold(usage, ttl=30):
        return Text(text=" ".join(look_up(word) for word in words))


def look_up(word: str) -> str:
    if word not in DICTIONARY:
        raise HTTPException(422, f"there is no translation of {word!r}")
    return DICTIONARY[word]


class Line(BaseModel):
    item: str
    quantity: int
    cents: int


class Invoice(BaseModel):
    customer: str
    lines: list[Line]
    cents: int


@app.get("/invoices/{year}/{month}")
async def invoice(
    year: Annotated[int, Path(ge=2000, le=2200)],
    month: Annotated[int, Path(ge=1, le=12)],
    customer: Caller,
) -> Invoice:
    """What a month has cost so far. `close_period` would make that of a past month final."""
    next_month = date(year + month // 12, month % 12 + 1, 1)
    usage = await tally.sum(
        f"{customer.subject}.*", start=date(year, month, 1), end=next_month, group_by=3
    )
    lines = [
        Line(item=row.group, quantity=row.val, cents=row.val * CENTS[row.group])
        for row in usage.rows
    ]
    return Invoice(customer=customer.name, lines=lines, cents=sum(line.cents for line in lines))
