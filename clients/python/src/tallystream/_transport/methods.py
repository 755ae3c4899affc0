"""The calls of tally.v1 that the client makes."""

from dataclasses import dataclass
from typing import Generic, TypeVar

from google.protobuf.message import Message

from .._proto import (
    cluster_pb2,
    consumers_pb2,
    counters_pb2,
    holds_pb2,
    kv_pb2,
    messages_pb2,
    streams_pb2,
    sums_pb2,
)

Request = TypeVar("Request", bound=Message)
Response = TypeVar("Response", bound=Message)
# The requests and the responses of the calls that have pages.
Listing = TypeVar(
    "Listing",
    bound=counters_pb2.ListCountersRequest | holds_pb2.ListHoldsRequest | kv_pb2.GetKeyRangeRequest,
)
Page = TypeVar(
    "Page",
    bound=counters_pb2.ListCountersResponse
    | holds_pb2.ListHoldsResponse
    | kv_pb2.GetKeyRangeResponse,
)


@dataclass(frozen=True)
class Method(Generic[Request, Response]):
    name: str
    request: type[Request]
    response: type[Response]


GET_NODE = Method("ClusterService/GetNode", cluster_pb2.GetNodeRequest, cluster_pb2.GetNodeResponse)

CREATE_STREAM = Method(
    "StreamService/CreateStream", streams_pb2.CreateStreamRequest, streams_pb2.CreateStreamResponse
)
CLOSE_PERIOD = Method(
    "StreamService/ClosePeriod", streams_pb2.ClosePeriodRequest, streams_pb2.ClosePeriodResponse
)

OPEN_PRODUCER = Method(
    "MessageService/OpenProducer",
    messages_pb2.OpenProducerRequest,
    messages_pb2.OpenProducerResponse,
)
PUBLISH_BATCHES = Method(
    "MessageService/PublishBatches",
    messages_pb2.PublishBatchesRequest,
    messages_pb2.PublishBatchesResponse,
)

INCREMENT_ATOMIC = Method(
    "CounterService/IncrementAtomic",
    counters_pb2.IncrementAtomicRequest,
    counters_pb2.IncrementAtomicResponse,
)
DRY_RUN = Method("CounterService/DryRun", counters_pb2.DryRunRequest, counters_pb2.DryRunResponse)
GET_COUNTER = Method(
    "CounterService/GetCounter", counters_pb2.GetCounterRequest, counters_pb2.GetCounterResponse
)
GET_COUNTER_AT = Method(
    "CounterService/GetCounterAt", counters_pb2.GetCounterAtRequest, counters_pb2.GetCounterResponse
)
LIST_COUNTERS = Method(
    "CounterService/ListCounters",
    counters_pb2.ListCountersRequest,
    counters_pb2.ListCountersResponse,
)
SET_COUNTER = Method(
    "CounterService/SetCounter", counters_pb2.SetCounterRequest, counters_pb2.SetCounterResponse
)
RESET_COUNTER = Method(
    "CounterService/ResetCounter",
    counters_pb2.ResetCounterRequest,
    counters_pb2.ResetCounterResponse,
)
DELETE_COUNTER = Method(
    "CounterService/DeleteCounter",
    counters_pb2.DeleteCounterRequest,
    counters_pb2.DeleteCounterResponse,
)
WATCH_COUNTERS = Method(
    "CounterService/WatchCounters",
    counters_pb2.WatchCountersRequest,
    counters_pb2.WatchCountersResponse,
)
SUM_COUNTERS = Method(
    "CounterService/SumCounters", sums_pb2.SumCountersRequest, sums_pb2.SumCountersResponse
)

CHANGE_HOLDS = Method(
    "HoldService/ChangeHolds", holds_pb2.ChangeHoldsRequest, holds_pb2.ChangeHoldsResponse
)
GET_HOLD = Method("HoldService/GetHold", holds_pb2.GetHoldRequest, holds_pb2.GetHoldResponse)
LIST_HOLDS = Method(
    "HoldService/ListHolds", holds_pb2.ListHoldsRequest, holds_pb2.ListHoldsResponse
)

CREATE_BUCKET = Method(
    "KeyValueService/CreateBucket", kv_pb2.CreateBucketRequest, kv_pb2.CreateBucketResponse
)
GET_BUCKET = Method("KeyValueService/GetBucket", kv_pb2.GetBucketRequest, kv_pb2.GetBucketResponse)
BATCH_GET_KEYS = Method(
    "KeyValueService/BatchGetKeys", kv_pb2.BatchGetKeysRequest, kv_pb2.BatchGetKeysResponse
)
GET_KEY_RANGE = Method(
    "KeyValueService/GetKeyRange", kv_pb2.GetKeyRangeRequest, kv_pb2.GetKeyRangeResponse
)
WATCH_KEYS = Method("KeyValueService/WatchKeys", kv_pb2.WatchKeysRequest, kv_pb2.WatchKeysResponse)

CREATE_CONSUMER = Method(
    "ConsumerService/CreateConsumer",
    consumers_pb2.CreateConsumerRequest,
    consumers_pb2.CreateConsumerResponse,
)
GET_CONSUMER = Method(
    "ConsumerService/GetConsumer",
    consumers_pb2.GetConsumerRequest,
    consumers_pb2.GetConsumerResponse,
)
FETCH = Method("ConsumerService/Fetch", consumers_pb2.FetchRequest, consumers_pb2.FetchResponse)
ACKNOWLEDGE = Method(
    "ConsumerService/Acknowledge",
    consumers_pb2.AcknowledgeRequest,
    consumers_pb2.AcknowledgeResponse,
)
