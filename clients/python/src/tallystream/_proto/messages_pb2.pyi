from . import errors_pb2 as _errors_pb2
from . import limits_pb2 as _limits_pb2
from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Header(_message.Message):
    __slots__ = ("name", "value")
    NAME_FIELD_NUMBER: _ClassVar[int]
    VALUE_FIELD_NUMBER: _ClassVar[int]
    name: str
    value: str
    def __init__(self, name: _Optional[str] = ..., value: _Optional[str] = ...) -> None: ...

class Message(_message.Message):
    __slots__ = ("seq", "subject", "headers", "body", "time_unix_nanos")
    SEQ_FIELD_NUMBER: _ClassVar[int]
    SUBJECT_FIELD_NUMBER: _ClassVar[int]
    HEADERS_FIELD_NUMBER: _ClassVar[int]
    BODY_FIELD_NUMBER: _ClassVar[int]
    TIME_UNIX_NANOS_FIELD_NUMBER: _ClassVar[int]
    seq: int
    subject: str
    headers: _containers.RepeatedCompositeFieldContainer[Header]
    body: bytes
    time_unix_nanos: int
    def __init__(self, seq: _Optional[int] = ..., subject: _Optional[str] = ..., headers: _Optional[_Iterable[_Union[Header, _Mapping]]] = ..., body: _Optional[bytes] = ..., time_unix_nanos: _Optional[int] = ...) -> None: ...

class Write(_message.Message):
    __slots__ = ("subject", "headers", "body", "incr", "if_absent")
    SUBJECT_FIELD_NUMBER: _ClassVar[int]
    HEADERS_FIELD_NUMBER: _ClassVar[int]
    BODY_FIELD_NUMBER: _ClassVar[int]
    INCR_FIELD_NUMBER: _ClassVar[int]
    IF_ABSENT_FIELD_NUMBER: _ClassVar[int]
    subject: str
    headers: _containers.RepeatedCompositeFieldContainer[Header]
    body: bytes
    incr: str
    if_absent: bool
    def __init__(self, subject: _Optional[str] = ..., headers: _Optional[_Iterable[_Union[Header, _Mapping]]] = ..., body: _Optional[bytes] = ..., incr: _Optional[str] = ..., if_absent: _Optional[bool] = ...) -> None: ...

class Producer(_message.Message):
    __slots__ = ("stream_id", "id", "sequence", "floor", "node")
    STREAM_ID_FIELD_NUMBER: _ClassVar[int]
    ID_FIELD_NUMBER: _ClassVar[int]
    SEQUENCE_FIELD_NUMBER: _ClassVar[int]
    FLOOR_FIELD_NUMBER: _ClassVar[int]
    NODE_FIELD_NUMBER: _ClassVar[int]
    stream_id: int
    id: int
    sequence: int
    floor: int
    node: int
    def __init__(self, stream_id: _Optional[int] = ..., id: _Optional[int] = ..., sequence: _Optional[int] = ..., floor: _Optional[int] = ..., node: _Optional[int] = ...) -> None: ...

class Ack(_message.Message):
    __slots__ = ("stream", "seq", "val", "duplicate", "withheld", "mismatch", "limits")
    STREAM_FIELD_NUMBER: _ClassVar[int]
    SEQ_FIELD_NUMBER: _ClassVar[int]
    VAL_FIELD_NUMBER: _ClassVar[int]
    DUPLICATE_FIELD_NUMBER: _ClassVar[int]
    WITHHELD_FIELD_NUMBER: _ClassVar[int]
    MISMATCH_FIELD_NUMBER: _ClassVar[int]
    LIMITS_FIELD_NUMBER: _ClassVar[int]
    stream: str
    seq: int
    val: str
    duplicate: bool
    withheld: bool
    mismatch: bool
    limits: _containers.RepeatedCompositeFieldContainer[_limits_pb2.LimitState]
    def __init__(self, stream: _Optional[str] = ..., seq: _Optional[int] = ..., val: _Optional[str] = ..., duplicate: _Optional[bool] = ..., withheld: _Optional[bool] = ..., mismatch: _Optional[bool] = ..., limits: _Optional[_Iterable[_Union[_limits_pb2.LimitState, _Mapping]]] = ...) -> None: ...

class PublishRequest(_message.Message):
    __slots__ = ("write", "producer")
    WRITE_FIELD_NUMBER: _ClassVar[int]
    PRODUCER_FIELD_NUMBER: _ClassVar[int]
    write: Write
    producer: Producer
    def __init__(self, write: _Optional[_Union[Write, _Mapping]] = ..., producer: _Optional[_Union[Producer, _Mapping]] = ...) -> None: ...

class PublishResponse(_message.Message):
    __slots__ = ("ack",)
    ACK_FIELD_NUMBER: _ClassVar[int]
    ack: Ack
    def __init__(self, ack: _Optional[_Union[Ack, _Mapping]] = ...) -> None: ...

class PublishBatchesRequest(_message.Message):
    __slots__ = ("id", "writes", "producer")
    ID_FIELD_NUMBER: _ClassVar[int]
    WRITES_FIELD_NUMBER: _ClassVar[int]
    PRODUCER_FIELD_NUMBER: _ClassVar[int]
    id: int
    writes: _containers.RepeatedCompositeFieldContainer[Write]
    producer: Producer
    def __init__(self, id: _Optional[int] = ..., writes: _Optional[_Iterable[_Union[Write, _Mapping]]] = ..., producer: _Optional[_Union[Producer, _Mapping]] = ...) -> None: ...

class PublishBatchesResponse(_message.Message):
    __slots__ = ("id", "results", "forwarded_to")
    ID_FIELD_NUMBER: _ClassVar[int]
    RESULTS_FIELD_NUMBER: _ClassVar[int]
    FORWARDED_TO_FIELD_NUMBER: _ClassVar[int]
    id: int
    results: _containers.RepeatedCompositeFieldContainer[WriteResult]
    forwarded_to: int
    def __init__(self, id: _Optional[int] = ..., results: _Optional[_Iterable[_Union[WriteResult, _Mapping]]] = ..., forwarded_to: _Optional[int] = ...) -> None: ...

class PublishAtomicRequest(_message.Message):
    __slots__ = ("writes", "msg_id", "producer")
    WRITES_FIELD_NUMBER: _ClassVar[int]
    MSG_ID_FIELD_NUMBER: _ClassVar[int]
    PRODUCER_FIELD_NUMBER: _ClassVar[int]
    writes: _containers.RepeatedCompositeFieldContainer[Write]
    msg_id: str
    producer: Producer
    def __init__(self, writes: _Optional[_Iterable[_Union[Write, _Mapping]]] = ..., msg_id: _Optional[str] = ..., producer: _Optional[_Union[Producer, _Mapping]] = ...) -> None: ...

class PublishAtomicResponse(_message.Message):
    __slots__ = ("acks",)
    ACKS_FIELD_NUMBER: _ClassVar[int]
    acks: _containers.RepeatedCompositeFieldContainer[Ack]
    def __init__(self, acks: _Optional[_Iterable[_Union[Ack, _Mapping]]] = ...) -> None: ...

class WriteResult(_message.Message):
    __slots__ = ("ack", "error")
    ACK_FIELD_NUMBER: _ClassVar[int]
    ERROR_FIELD_NUMBER: _ClassVar[int]
    ack: Ack
    error: _errors_pb2.Error
    def __init__(self, ack: _Optional[_Union[Ack, _Mapping]] = ..., error: _Optional[_Union[_errors_pb2.Error, _Mapping]] = ...) -> None: ...

class OpenProducerRequest(_message.Message):
    __slots__ = ("stream", "subject")
    STREAM_FIELD_NUMBER: _ClassVar[int]
    SUBJECT_FIELD_NUMBER: _ClassVar[int]
    stream: str
    subject: str
    def __init__(self, stream: _Optional[str] = ..., subject: _Optional[str] = ...) -> None: ...

class OpenProducerResponse(_message.Message):
    __slots__ = ("stream_id", "id", "stream", "subjects", "node")
    STREAM_ID_FIELD_NUMBER: _ClassVar[int]
    ID_FIELD_NUMBER: _ClassVar[int]
    STREAM_FIELD_NUMBER: _ClassVar[int]
    SUBJECTS_FIELD_NUMBER: _ClassVar[int]
    NODE_FIELD_NUMBER: _ClassVar[int]
    stream_id: int
    id: int
    stream: str
    subjects: _containers.RepeatedScalarFieldContainer[str]
    node: int
    def __init__(self, stream_id: _Optional[int] = ..., id: _Optional[int] = ..., stream: _Optional[str] = ..., subjects: _Optional[_Iterable[str]] = ..., node: _Optional[int] = ...) -> None: ...

class GetMessageRequest(_message.Message):
    __slots__ = ("stream", "seq", "last_by_subject", "start_time_unix_nanos", "stale")
    STREAM_FIELD_NUMBER: _ClassVar[int]
    SEQ_FIELD_NUMBER: _ClassVar[int]
    LAST_BY_SUBJECT_FIELD_NUMBER: _ClassVar[int]
    START_TIME_UNIX_NANOS_FIELD_NUMBER: _ClassVar[int]
    STALE_FIELD_NUMBER: _ClassVar[int]
    stream: str
    seq: int
    last_by_subject: str
    start_time_unix_nanos: int
    stale: bool
    def __init__(self, stream: _Optional[str] = ..., seq: _Optional[int] = ..., last_by_subject: _Optional[str] = ..., start_time_unix_nanos: _Optional[int] = ..., stale: _Optional[bool] = ...) -> None: ...

class GetMessageResponse(_message.Message):
    __slots__ = ("message",)
    MESSAGE_FIELD_NUMBER: _ClassVar[int]
    message: Message
    def __init__(self, message: _Optional[_Union[Message, _Mapping]] = ...) -> None: ...

class ListMessagesRequest(_message.Message):
    __slots__ = ("stream", "filter", "start_seq", "page_size", "stale", "start_time_unix_nanos")
    STREAM_FIELD_NUMBER: _ClassVar[int]
    FILTER_FIELD_NUMBER: _ClassVar[int]
    START_SEQ_FIELD_NUMBER: _ClassVar[int]
    PAGE_SIZE_FIELD_NUMBER: _ClassVar[int]
    STALE_FIELD_NUMBER: _ClassVar[int]
    START_TIME_UNIX_NANOS_FIELD_NUMBER: _ClassVar[int]
    stream: str
    filter: str
    start_seq: int
    page_size: int
    stale: bool
    start_time_unix_nanos: int
    def __init__(self, stream: _Optional[str] = ..., filter: _Optional[str] = ..., start_seq: _Optional[int] = ..., page_size: _Optional[int] = ..., stale: _Optional[bool] = ..., start_time_unix_nanos: _Optional[int] = ...) -> None: ...

class ListMessagesResponse(_message.Message):
    __slots__ = ("messages", "next_seq")
    MESSAGES_FIELD_NUMBER: _ClassVar[int]
    NEXT_SEQ_FIELD_NUMBER: _ClassVar[int]
    messages: _containers.RepeatedCompositeFieldContainer[Message]
    next_seq: int
    def __init__(self, messages: _Optional[_Iterable[_Union[Message, _Mapping]]] = ..., next_seq: _Optional[int] = ...) -> None: ...

class DeleteMessageRequest(_message.Message):
    __slots__ = ("stream", "seq", "producer")
    STREAM_FIELD_NUMBER: _ClassVar[int]
    SEQ_FIELD_NUMBER: _ClassVar[int]
    PRODUCER_FIELD_NUMBER: _ClassVar[int]
    stream: str
    seq: int
    producer: Producer
    def __init__(self, stream: _Optional[str] = ..., seq: _Optional[int] = ..., producer: _Optional[_Union[Producer, _Mapping]] = ...) -> None: ...

class DeleteMessageResponse(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...
