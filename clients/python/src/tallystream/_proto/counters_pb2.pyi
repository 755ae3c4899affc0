from . import imports_pb2 as _imports_pb2
from . import messages_pb2 as _messages_pb2
from . import streams_pb2 as _streams_pb2
from . import sums_pb2 as _sums_pb2
from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Counter(_message.Message):
    __slots__ = ("stream", "subject", "val", "seq", "incr", "time_unix_nanos", "headers", "sources", "portions", "held", "windows")
    STREAM_FIELD_NUMBER: _ClassVar[int]
    SUBJECT_FIELD_NUMBER: _ClassVar[int]
    VAL_FIELD_NUMBER: _ClassVar[int]
    SEQ_FIELD_NUMBER: _ClassVar[int]
    INCR_FIELD_NUMBER: _ClassVar[int]
    TIME_UNIX_NANOS_FIELD_NUMBER: _ClassVar[int]
    HEADERS_FIELD_NUMBER: _ClassVar[int]
    SOURCES_FIELD_NUMBER: _ClassVar[int]
    PORTIONS_FIELD_NUMBER: _ClassVar[int]
    HELD_FIELD_NUMBER: _ClassVar[int]
    WINDOWS_FIELD_NUMBER: _ClassVar[int]
    stream: str
    subject: str
    val: str
    seq: int
    incr: str
    time_unix_nanos: int
    headers: _containers.RepeatedCompositeFieldContainer[_messages_pb2.Header]
    sources: _containers.RepeatedCompositeFieldContainer[_streams_pb2.SourceValue]
    portions: _containers.RepeatedCompositeFieldContainer[_streams_pb2.Portion]
    held: str
    windows: _containers.RepeatedCompositeFieldContainer[_streams_pb2.WindowTotal]
    def __init__(self, stream: _Optional[str] = ..., subject: _Optional[str] = ..., val: _Optional[str] = ..., seq: _Optional[int] = ..., incr: _Optional[str] = ..., time_unix_nanos: _Optional[int] = ..., headers: _Optional[_Iterable[_Union[_messages_pb2.Header, _Mapping]]] = ..., sources: _Optional[_Iterable[_Union[_streams_pb2.SourceValue, _Mapping]]] = ..., portions: _Optional[_Iterable[_Union[_streams_pb2.Portion, _Mapping]]] = ..., held: _Optional[str] = ..., windows: _Optional[_Iterable[_Union[_streams_pb2.WindowTotal, _Mapping]]] = ...) -> None: ...

class IncrementRequest(_message.Message):
    __slots__ = ("subject", "amount", "msg_id", "txn_id", "headers", "producer", "min", "max", "limits", "rates", "time")
    SUBJECT_FIELD_NUMBER: _ClassVar[int]
    AMOUNT_FIELD_NUMBER: _ClassVar[int]
    MSG_ID_FIELD_NUMBER: _ClassVar[int]
    TXN_ID_FIELD_NUMBER: _ClassVar[int]
    HEADERS_FIELD_NUMBER: _ClassVar[int]
    PRODUCER_FIELD_NUMBER: _ClassVar[int]
    MIN_FIELD_NUMBER: _ClassVar[int]
    MAX_FIELD_NUMBER: _ClassVar[int]
    LIMITS_FIELD_NUMBER: _ClassVar[int]
    RATES_FIELD_NUMBER: _ClassVar[int]
    TIME_FIELD_NUMBER: _ClassVar[int]
    subject: str
    amount: str
    msg_id: str
    txn_id: str
    headers: _containers.RepeatedCompositeFieldContainer[_messages_pb2.Header]
    producer: _messages_pb2.Producer
    min: str
    max: str
    limits: _containers.RepeatedScalarFieldContainer[str]
    rates: _containers.RepeatedScalarFieldContainer[str]
    time: str
    def __init__(self, subject: _Optional[str] = ..., amount: _Optional[str] = ..., msg_id: _Optional[str] = ..., txn_id: _Optional[str] = ..., headers: _Optional[_Iterable[_Union[_messages_pb2.Header, _Mapping]]] = ..., producer: _Optional[_Union[_messages_pb2.Producer, _Mapping]] = ..., min: _Optional[str] = ..., max: _Optional[str] = ..., limits: _Optional[_Iterable[str]] = ..., rates: _Optional[_Iterable[str]] = ..., time: _Optional[str] = ...) -> None: ...

class IncrementResponse(_message.Message):
    __slots__ = ("ack",)
    ACK_FIELD_NUMBER: _ClassVar[int]
    ack: _messages_pb2.Ack
    def __init__(self, ack: _Optional[_Union[_messages_pb2.Ack, _Mapping]] = ...) -> None: ...

class IncrementAtomicRequest(_message.Message):
    __slots__ = ("increments", "msg_id", "producer")
    INCREMENTS_FIELD_NUMBER: _ClassVar[int]
    MSG_ID_FIELD_NUMBER: _ClassVar[int]
    PRODUCER_FIELD_NUMBER: _ClassVar[int]
    increments: _containers.RepeatedCompositeFieldContainer[IncrementRequest]
    msg_id: str
    producer: _messages_pb2.Producer
    def __init__(self, increments: _Optional[_Iterable[_Union[IncrementRequest, _Mapping]]] = ..., msg_id: _Optional[str] = ..., producer: _Optional[_Union[_messages_pb2.Producer, _Mapping]] = ...) -> None: ...

class IncrementAtomicResponse(_message.Message):
    __slots__ = ("acks",)
    ACKS_FIELD_NUMBER: _ClassVar[int]
    acks: _containers.RepeatedCompositeFieldContainer[_messages_pb2.Ack]
    def __init__(self, acks: _Optional[_Iterable[_Union[_messages_pb2.Ack, _Mapping]]] = ...) -> None: ...

class DryRunRequest(_message.Message):
    __slots__ = ("stream", "increments", "msg_id")
    STREAM_FIELD_NUMBER: _ClassVar[int]
    INCREMENTS_FIELD_NUMBER: _ClassVar[int]
    MSG_ID_FIELD_NUMBER: _ClassVar[int]
    stream: str
    increments: _containers.RepeatedCompositeFieldContainer[IncrementRequest]
    msg_id: str
    def __init__(self, stream: _Optional[str] = ..., increments: _Optional[_Iterable[_Union[IncrementRequest, _Mapping]]] = ..., msg_id: _Optional[str] = ...) -> None: ...

class DryRunResponse(_message.Message):
    __slots__ = ("acks",)
    ACKS_FIELD_NUMBER: _ClassVar[int]
    acks: _containers.RepeatedCompositeFieldContainer[_messages_pb2.Ack]
    def __init__(self, acks: _Optional[_Iterable[_Union[_messages_pb2.Ack, _Mapping]]] = ...) -> None: ...

class GetCounterRequest(_message.Message):
    __slots__ = ("stream", "subject", "value_only", "stale")
    STREAM_FIELD_NUMBER: _ClassVar[int]
    SUBJECT_FIELD_NUMBER: _ClassVar[int]
    VALUE_ONLY_FIELD_NUMBER: _ClassVar[int]
    STALE_FIELD_NUMBER: _ClassVar[int]
    stream: str
    subject: str
    value_only: bool
    stale: bool
    def __init__(self, stream: _Optional[str] = ..., subject: _Optional[str] = ..., value_only: _Optional[bool] = ..., stale: _Optional[bool] = ...) -> None: ...

class GetCounterResponse(_message.Message):
    __slots__ = ("counter",)
    COUNTER_FIELD_NUMBER: _ClassVar[int]
    counter: Counter
    def __init__(self, counter: _Optional[_Union[Counter, _Mapping]] = ...) -> None: ...

class GetCounterAtRequest(_message.Message):
    __slots__ = ("stream", "subject", "time")
    STREAM_FIELD_NUMBER: _ClassVar[int]
    SUBJECT_FIELD_NUMBER: _ClassVar[int]
    TIME_FIELD_NUMBER: _ClassVar[int]
    stream: str
    subject: str
    time: str
    def __init__(self, stream: _Optional[str] = ..., subject: _Optional[str] = ..., time: _Optional[str] = ...) -> None: ...

class ListCountersRequest(_message.Message):
    __slots__ = ("stream", "filters", "value_only", "page_size", "page_token", "stale", "consistent")
    STREAM_FIELD_NUMBER: _ClassVar[int]
    FILTERS_FIELD_NUMBER: _ClassVar[int]
    VALUE_ONLY_FIELD_NUMBER: _ClassVar[int]
    PAGE_SIZE_FIELD_NUMBER: _ClassVar[int]
    PAGE_TOKEN_FIELD_NUMBER: _ClassVar[int]
    STALE_FIELD_NUMBER: _ClassVar[int]
    CONSISTENT_FIELD_NUMBER: _ClassVar[int]
    stream: str
    filters: _containers.RepeatedScalarFieldContainer[str]
    value_only: bool
    page_size: int
    page_token: str
    stale: bool
    consistent: bool
    def __init__(self, stream: _Optional[str] = ..., filters: _Optional[_Iterable[str]] = ..., value_only: _Optional[bool] = ..., page_size: _Optional[int] = ..., page_token: _Optional[str] = ..., stale: _Optional[bool] = ..., consistent: _Optional[bool] = ...) -> None: ...

class ListCountersResponse(_message.Message):
    __slots__ = ("counters", "next_page_token", "catching_up")
    COUNTERS_FIELD_NUMBER: _ClassVar[int]
    NEXT_PAGE_TOKEN_FIELD_NUMBER: _ClassVar[int]
    CATCHING_UP_FIELD_NUMBER: _ClassVar[int]
    counters: _containers.RepeatedCompositeFieldContainer[Counter]
    next_page_token: str
    catching_up: bool
    def __init__(self, counters: _Optional[_Iterable[_Union[Counter, _Mapping]]] = ..., next_page_token: _Optional[str] = ..., catching_up: _Optional[bool] = ...) -> None: ...

class WatchCountersRequest(_message.Message):
    __slots__ = ("stream", "filter", "resume")
    STREAM_FIELD_NUMBER: _ClassVar[int]
    FILTER_FIELD_NUMBER: _ClassVar[int]
    RESUME_FIELD_NUMBER: _ClassVar[int]
    stream: str
    filter: str
    resume: CounterWatchPosition
    def __init__(self, stream: _Optional[str] = ..., filter: _Optional[str] = ..., resume: _Optional[_Union[CounterWatchPosition, _Mapping]] = ...) -> None: ...

class WatchCountersResponse(_message.Message):
    __slots__ = ("counters", "position")
    COUNTERS_FIELD_NUMBER: _ClassVar[int]
    POSITION_FIELD_NUMBER: _ClassVar[int]
    counters: _containers.RepeatedCompositeFieldContainer[Counter]
    position: CounterWatchPosition
    def __init__(self, counters: _Optional[_Iterable[_Union[Counter, _Mapping]]] = ..., position: _Optional[_Union[CounterWatchPosition, _Mapping]] = ...) -> None: ...

class CounterWatchPosition(_message.Message):
    __slots__ = ("stream_id", "seq", "initial", "subject", "node")
    STREAM_ID_FIELD_NUMBER: _ClassVar[int]
    SEQ_FIELD_NUMBER: _ClassVar[int]
    INITIAL_FIELD_NUMBER: _ClassVar[int]
    SUBJECT_FIELD_NUMBER: _ClassVar[int]
    NODE_FIELD_NUMBER: _ClassVar[int]
    stream_id: int
    seq: int
    initial: bool
    subject: str
    node: int
    def __init__(self, stream_id: _Optional[int] = ..., seq: _Optional[int] = ..., initial: _Optional[bool] = ..., subject: _Optional[str] = ..., node: _Optional[int] = ...) -> None: ...

class RecountCounterRequest(_message.Message):
    __slots__ = ("stream", "subject")
    STREAM_FIELD_NUMBER: _ClassVar[int]
    SUBJECT_FIELD_NUMBER: _ClassVar[int]
    stream: str
    subject: str
    def __init__(self, stream: _Optional[str] = ..., subject: _Optional[str] = ...) -> None: ...

class RecountCounterResponse(_message.Message):
    __slots__ = ("stream", "val", "increments", "sum", "trimmed", "opening", "consistent", "sources")
    STREAM_FIELD_NUMBER: _ClassVar[int]
    VAL_FIELD_NUMBER: _ClassVar[int]
    INCREMENTS_FIELD_NUMBER: _ClassVar[int]
    SUM_FIELD_NUMBER: _ClassVar[int]
    TRIMMED_FIELD_NUMBER: _ClassVar[int]
    OPENING_FIELD_NUMBER: _ClassVar[int]
    CONSISTENT_FIELD_NUMBER: _ClassVar[int]
    SOURCES_FIELD_NUMBER: _ClassVar[int]
    stream: str
    val: str
    increments: int
    sum: str
    trimmed: int
    opening: str
    consistent: bool
    sources: _containers.RepeatedCompositeFieldContainer[SourceRecount]
    def __init__(self, stream: _Optional[str] = ..., val: _Optional[str] = ..., increments: _Optional[int] = ..., sum: _Optional[str] = ..., trimmed: _Optional[int] = ..., opening: _Optional[str] = ..., consistent: _Optional[bool] = ..., sources: _Optional[_Iterable[_Union[SourceRecount, _Mapping]]] = ...) -> None: ...

class SourceRecount(_message.Message):
    __slots__ = ("source", "sum", "expected")
    SOURCE_FIELD_NUMBER: _ClassVar[int]
    SUM_FIELD_NUMBER: _ClassVar[int]
    EXPECTED_FIELD_NUMBER: _ClassVar[int]
    source: str
    sum: str
    expected: str
    def __init__(self, source: _Optional[str] = ..., sum: _Optional[str] = ..., expected: _Optional[str] = ...) -> None: ...

class SetCounterRequest(_message.Message):
    __slots__ = ("stream", "subject", "value", "if_value", "producer")
    STREAM_FIELD_NUMBER: _ClassVar[int]
    SUBJECT_FIELD_NUMBER: _ClassVar[int]
    VALUE_FIELD_NUMBER: _ClassVar[int]
    IF_VALUE_FIELD_NUMBER: _ClassVar[int]
    PRODUCER_FIELD_NUMBER: _ClassVar[int]
    stream: str
    subject: str
    value: str
    if_value: str
    producer: _messages_pb2.Producer
    def __init__(self, stream: _Optional[str] = ..., subject: _Optional[str] = ..., value: _Optional[str] = ..., if_value: _Optional[str] = ..., producer: _Optional[_Union[_messages_pb2.Producer, _Mapping]] = ...) -> None: ...

class SetCounterResponse(_message.Message):
    __slots__ = ("ack", "previous")
    ACK_FIELD_NUMBER: _ClassVar[int]
    PREVIOUS_FIELD_NUMBER: _ClassVar[int]
    ack: _messages_pb2.Ack
    previous: str
    def __init__(self, ack: _Optional[_Union[_messages_pb2.Ack, _Mapping]] = ..., previous: _Optional[str] = ...) -> None: ...

class ResetCounterRequest(_message.Message):
    __slots__ = ("stream", "subject", "producer")
    STREAM_FIELD_NUMBER: _ClassVar[int]
    SUBJECT_FIELD_NUMBER: _ClassVar[int]
    PRODUCER_FIELD_NUMBER: _ClassVar[int]
    stream: str
    subject: str
    producer: _messages_pb2.Producer
    def __init__(self, stream: _Optional[str] = ..., subject: _Optional[str] = ..., producer: _Optional[_Union[_messages_pb2.Producer, _Mapping]] = ...) -> None: ...

class ResetCounterResponse(_message.Message):
    __slots__ = ("ack", "previous")
    ACK_FIELD_NUMBER: _ClassVar[int]
    PREVIOUS_FIELD_NUMBER: _ClassVar[int]
    ack: _messages_pb2.Ack
    previous: str
    def __init__(self, ack: _Optional[_Union[_messages_pb2.Ack, _Mapping]] = ..., previous: _Optional[str] = ...) -> None: ...

class DeleteCounterRequest(_message.Message):
    __slots__ = ("stream", "subject", "producer")
    STREAM_FIELD_NUMBER: _ClassVar[int]
    SUBJECT_FIELD_NUMBER: _ClassVar[int]
    PRODUCER_FIELD_NUMBER: _ClassVar[int]
    stream: str
    subject: str
    producer: _messages_pb2.Producer
    def __init__(self, stream: _Optional[str] = ..., subject: _Optional[str] = ..., producer: _Optional[_Union[_messages_pb2.Producer, _Mapping]] = ...) -> None: ...

class DeleteCounterResponse(_message.Message):
    __slots__ = ("purged",)
    PURGED_FIELD_NUMBER: _ClassVar[int]
    purged: int
    def __init__(self, purged: _Optional[int] = ...) -> None: ...
