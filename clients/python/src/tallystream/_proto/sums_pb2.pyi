from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class SumCountersRequest(_message.Message):
    __slots__ = ("stream", "filter", "from_time", "to_time", "by", "group_by_tokens", "group_by_subject", "top")
    STREAM_FIELD_NUMBER: _ClassVar[int]
    FILTER_FIELD_NUMBER: _ClassVar[int]
    FROM_TIME_FIELD_NUMBER: _ClassVar[int]
    TO_TIME_FIELD_NUMBER: _ClassVar[int]
    BY_FIELD_NUMBER: _ClassVar[int]
    GROUP_BY_TOKENS_FIELD_NUMBER: _ClassVar[int]
    GROUP_BY_SUBJECT_FIELD_NUMBER: _ClassVar[int]
    TOP_FIELD_NUMBER: _ClassVar[int]
    stream: str
    filter: str
    from_time: str
    to_time: str
    by: str
    group_by_tokens: _containers.RepeatedScalarFieldContainer[int]
    group_by_subject: bool
    top: int
    def __init__(self, stream: _Optional[str] = ..., filter: _Optional[str] = ..., from_time: _Optional[str] = ..., to_time: _Optional[str] = ..., by: _Optional[str] = ..., group_by_tokens: _Optional[_Iterable[int]] = ..., group_by_subject: _Optional[bool] = ..., top: _Optional[int] = ...) -> None: ...

class SumCountersResponse(_message.Message):
    __slots__ = ("rows", "total")
    ROWS_FIELD_NUMBER: _ClassVar[int]
    TOTAL_FIELD_NUMBER: _ClassVar[int]
    rows: _containers.RepeatedCompositeFieldContainer[SumRow]
    total: SumTotal
    def __init__(self, rows: _Optional[_Iterable[_Union[SumRow, _Mapping]]] = ..., total: _Optional[_Union[SumTotal, _Mapping]] = ...) -> None: ...

class SumRow(_message.Message):
    __slots__ = ("group", "start_unix_nanos", "val")
    GROUP_FIELD_NUMBER: _ClassVar[int]
    START_UNIX_NANOS_FIELD_NUMBER: _ClassVar[int]
    VAL_FIELD_NUMBER: _ClassVar[int]
    group: str
    start_unix_nanos: int
    val: str
    def __init__(self, group: _Optional[str] = ..., start_unix_nanos: _Optional[int] = ..., val: _Optional[str] = ...) -> None: ...

class SumTotal(_message.Message):
    __slots__ = ("stream", "val", "unplaced", "from_unix_nanos", "to_unix_nanos")
    STREAM_FIELD_NUMBER: _ClassVar[int]
    VAL_FIELD_NUMBER: _ClassVar[int]
    UNPLACED_FIELD_NUMBER: _ClassVar[int]
    FROM_UNIX_NANOS_FIELD_NUMBER: _ClassVar[int]
    TO_UNIX_NANOS_FIELD_NUMBER: _ClassVar[int]
    stream: str
    val: str
    unplaced: str
    from_unix_nanos: int
    to_unix_nanos: int
    def __init__(self, stream: _Optional[str] = ..., val: _Optional[str] = ..., unplaced: _Optional[str] = ..., from_unix_nanos: _Optional[int] = ..., to_unix_nanos: _Optional[int] = ...) -> None: ...
