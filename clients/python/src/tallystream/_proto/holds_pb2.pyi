from . import counters_pb2 as _counters_pb2
from . import errors_pb2 as _errors_pb2
from . import limits_pb2 as _limits_pb2
from . import messages_pb2 as _messages_pb2
from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Hold(_message.Message):
    __slots__ = ("stream", "id", "state", "expires_at_unix_nanos", "counters", "duplicate")
    STREAM_FIELD_NUMBER: _ClassVar[int]
    ID_FIELD_NUMBER: _ClassVar[int]
    STATE_FIELD_NUMBER: _ClassVar[int]
    EXPIRES_AT_UNIX_NANOS_FIELD_NUMBER: _ClassVar[int]
    COUNTERS_FIELD_NUMBER: _ClassVar[int]
    DUPLICATE_FIELD_NUMBER: _ClassVar[int]
    stream: str
    id: str
    state: _errors_pb2.HoldState
    expires_at_unix_nanos: int
    counters: _containers.RepeatedCompositeFieldContainer[HeldCounter]
    duplicate: bool
    def __init__(self, stream: _Optional[str] = ..., id: _Optional[str] = ..., state: _Optional[_Union[_errors_pb2.HoldState, str]] = ..., expires_at_unix_nanos: _Optional[int] = ..., counters: _Optional[_Iterable[_Union[HeldCounter, _Mapping]]] = ..., duplicate: _Optional[bool] = ...) -> None: ...

class HeldCounter(_message.Message):
    __slots__ = ("subject", "amount", "val", "limits")
    SUBJECT_FIELD_NUMBER: _ClassVar[int]
    AMOUNT_FIELD_NUMBER: _ClassVar[int]
    VAL_FIELD_NUMBER: _ClassVar[int]
    LIMITS_FIELD_NUMBER: _ClassVar[int]
    subject: str
    amount: str
    val: str
    limits: _containers.RepeatedCompositeFieldContainer[_limits_pb2.LimitState]
    def __init__(self, subject: _Optional[str] = ..., amount: _Optional[str] = ..., val: _Optional[str] = ..., limits: _Optional[_Iterable[_Union[_limits_pb2.LimitState, _Mapping]]] = ...) -> None: ...

class HoldChange(_message.Message):
    __slots__ = ("id", "add", "settle", "release", "extend")
    ID_FIELD_NUMBER: _ClassVar[int]
    ADD_FIELD_NUMBER: _ClassVar[int]
    SETTLE_FIELD_NUMBER: _ClassVar[int]
    RELEASE_FIELD_NUMBER: _ClassVar[int]
    EXTEND_FIELD_NUMBER: _ClassVar[int]
    id: str
    add: AddHold
    settle: SettleHold
    release: ReleaseHold
    extend: ExtendHold
    def __init__(self, id: _Optional[str] = ..., add: _Optional[_Union[AddHold, _Mapping]] = ..., settle: _Optional[_Union[SettleHold, _Mapping]] = ..., release: _Optional[_Union[ReleaseHold, _Mapping]] = ..., extend: _Optional[_Union[ExtendHold, _Mapping]] = ...) -> None: ...

class AddHold(_message.Message):
    __slots__ = ("increments", "ttl_nanos")
    INCREMENTS_FIELD_NUMBER: _ClassVar[int]
    TTL_NANOS_FIELD_NUMBER: _ClassVar[int]
    increments: _containers.RepeatedCompositeFieldContainer[_counters_pb2.IncrementRequest]
    ttl_nanos: int
    def __init__(self, increments: _Optional[_Iterable[_Union[_counters_pb2.IncrementRequest, _Mapping]]] = ..., ttl_nanos: _Optional[int] = ...) -> None: ...

class SettleHold(_message.Message):
    __slots__ = ("amounts", "overdraw")
    AMOUNTS_FIELD_NUMBER: _ClassVar[int]
    OVERDRAW_FIELD_NUMBER: _ClassVar[int]
    amounts: _containers.RepeatedCompositeFieldContainer[FinalAmount]
    overdraw: bool
    def __init__(self, amounts: _Optional[_Iterable[_Union[FinalAmount, _Mapping]]] = ..., overdraw: _Optional[bool] = ...) -> None: ...

class FinalAmount(_message.Message):
    __slots__ = ("subject", "amount")
    SUBJECT_FIELD_NUMBER: _ClassVar[int]
    AMOUNT_FIELD_NUMBER: _ClassVar[int]
    subject: str
    amount: str
    def __init__(self, subject: _Optional[str] = ..., amount: _Optional[str] = ...) -> None: ...

class ReleaseHold(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class ExtendHold(_message.Message):
    __slots__ = ("ttl_nanos",)
    TTL_NANOS_FIELD_NUMBER: _ClassVar[int]
    ttl_nanos: int
    def __init__(self, ttl_nanos: _Optional[int] = ...) -> None: ...

class HoldResult(_message.Message):
    __slots__ = ("hold", "error")
    HOLD_FIELD_NUMBER: _ClassVar[int]
    ERROR_FIELD_NUMBER: _ClassVar[int]
    hold: Hold
    error: _errors_pb2.Error
    def __init__(self, hold: _Optional[_Union[Hold, _Mapping]] = ..., error: _Optional[_Union[_errors_pb2.Error, _Mapping]] = ...) -> None: ...

class ChangeHoldRequest(_message.Message):
    __slots__ = ("stream", "change", "producer")
    STREAM_FIELD_NUMBER: _ClassVar[int]
    CHANGE_FIELD_NUMBER: _ClassVar[int]
    PRODUCER_FIELD_NUMBER: _ClassVar[int]
    stream: str
    change: HoldChange
    producer: _messages_pb2.Producer
    def __init__(self, stream: _Optional[str] = ..., change: _Optional[_Union[HoldChange, _Mapping]] = ..., producer: _Optional[_Union[_messages_pb2.Producer, _Mapping]] = ...) -> None: ...

class ChangeHoldResponse(_message.Message):
    __slots__ = ("hold",)
    HOLD_FIELD_NUMBER: _ClassVar[int]
    hold: Hold
    def __init__(self, hold: _Optional[_Union[Hold, _Mapping]] = ...) -> None: ...

class ChangeHoldsRequest(_message.Message):
    __slots__ = ("stream", "changes", "producer")
    STREAM_FIELD_NUMBER: _ClassVar[int]
    CHANGES_FIELD_NUMBER: _ClassVar[int]
    PRODUCER_FIELD_NUMBER: _ClassVar[int]
    stream: str
    changes: _containers.RepeatedCompositeFieldContainer[HoldChange]
    producer: _messages_pb2.Producer
    def __init__(self, stream: _Optional[str] = ..., changes: _Optional[_Iterable[_Union[HoldChange, _Mapping]]] = ..., producer: _Optional[_Union[_messages_pb2.Producer, _Mapping]] = ...) -> None: ...

class ChangeHoldsResponse(_message.Message):
    __slots__ = ("results",)
    RESULTS_FIELD_NUMBER: _ClassVar[int]
    results: _containers.RepeatedCompositeFieldContainer[HoldResult]
    def __init__(self, results: _Optional[_Iterable[_Union[HoldResult, _Mapping]]] = ...) -> None: ...

class GetHoldRequest(_message.Message):
    __slots__ = ("stream", "id", "stale")
    STREAM_FIELD_NUMBER: _ClassVar[int]
    ID_FIELD_NUMBER: _ClassVar[int]
    STALE_FIELD_NUMBER: _ClassVar[int]
    stream: str
    id: str
    stale: bool
    def __init__(self, stream: _Optional[str] = ..., id: _Optional[str] = ..., stale: _Optional[bool] = ...) -> None: ...

class GetHoldResponse(_message.Message):
    __slots__ = ("hold",)
    HOLD_FIELD_NUMBER: _ClassVar[int]
    hold: Hold
    def __init__(self, hold: _Optional[_Union[Hold, _Mapping]] = ...) -> None: ...

class ListHoldsRequest(_message.Message):
    __slots__ = ("stream", "page_size", "page_token", "stale")
    STREAM_FIELD_NUMBER: _ClassVar[int]
    PAGE_SIZE_FIELD_NUMBER: _ClassVar[int]
    PAGE_TOKEN_FIELD_NUMBER: _ClassVar[int]
    STALE_FIELD_NUMBER: _ClassVar[int]
    stream: str
    page_size: int
    page_token: str
    stale: bool
    def __init__(self, stream: _Optional[str] = ..., page_size: _Optional[int] = ..., page_token: _Optional[str] = ..., stale: _Optional[bool] = ...) -> None: ...

class ListHoldsResponse(_message.Message):
    __slots__ = ("holds", "next_page_token")
    HOLDS_FIELD_NUMBER: _ClassVar[int]
    NEXT_PAGE_TOKEN_FIELD_NUMBER: _ClassVar[int]
    holds: _containers.RepeatedCompositeFieldContainer[Hold]
    next_page_token: str
    def __init__(self, holds: _Optional[_Iterable[_Union[Hold, _Mapping]]] = ..., next_page_token: _Optional[str] = ...) -> None: ...
