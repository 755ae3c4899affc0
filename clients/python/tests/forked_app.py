"""A WSGI application that uses its client before gunicorn forks, and then in each worker."""

import os

import tallystream

tally = tallystream.Client(timeout=60)
tally.create_stream("C", "c.>", counter=True)
tally.incr("c.requests", 0)


def app(environ, start_response):
    count = tally.incr("c.requests").val
    start_response("200 OK", [])
    return [f"{os.getpid()} {count}".encode()]
