from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class LimitState(_message.Message):
    __slots__ = ("limit", "used", "remaining", "reset_at_unix_nanos")
    LIMIT_FIELD_NUMBER: _ClassVar[int]
    USED_FIELD_NUMBER: _ClassVar[int]
    REMAINING_FIELD_NUMBER: _ClassVar[int]
    RESET_AT_UNIX_NANOS_FIELD_NUMBER: _ClassVar[int]
    limit: str
    used: str
    remaining: str
    reset_at_unix_nanos: int
    def __init__(self, limit: _Optional[str] = ..., used: _Optional[str] = ..., remaining: _Optional[str] = ..., reset_at_unix_nanos: _Optional[int] = ...) -> None: ...

class LimitExceeded(_message.Message):
    __slots__ = ("subject", "limits", "retry_after_ms")
    SUBJECT_FIELD_NUMBER: _ClassVar[int]
    LIMITS_FIELD_NUMBER: _ClassVar[int]
    RETRY_AFTER_MS_FIELD_NUMBER: _ClassVar[int]
    subject: str
    limits: _containers.RepeatedCompositeFieldContainer[LimitState]
    retry_after_ms: int
    def __init__(self, subject: _Optional[str] = ..., limits: _Optional[_Iterable[_Union[LimitState, _Mapping]]] = ..., retry_after_ms: _Optional[int] = ...) -> None: ...
