"""Takes calls to the cluster, and has each take effect once. From the bottom up:

- `node` makes one attempt at one node, and `refusals` reads its errors.
- `cluster` tries one node after another, and decides what a failure says about the outcome.
- `producers` numbers the calls that change something, so that a repeat gets the first answer.
- `batching` lets concurrent calls share a request, and `writes` sends messages that way.
- `sessions` keeps all of these apart for each process and event loop.
"""
