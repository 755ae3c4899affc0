from . import errors_pb2 as _errors_pb2
from . import messages_pb2 as _messages_pb2
from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class ImportCountersRequest(_message.Message):
    __slots__ = ("stream", "import_id", "after", "rows", "dry_run", "producer")
    STREAM_FIELD_NUMBER: _ClassVar[int]
    IMPORT_ID_FIELD_NUMBER: _ClassVar[int]
    AFTER_FIELD_NUMBER: _ClassVar[int]
    ROWS_FIELD_NUMBER: _ClassVar[int]
    DRY_RUN_FIELD_NUMBER: _ClassVar[int]
    PRODUCER_FIELD_NUMBER: _ClassVar[int]
    stream: str
    import_id: str
    after: ImportPosition
    rows: _containers.RepeatedCompositeFieldContainer[ImportRow]
    dry_run: bool
    producer: _messages_pb2.Producer
    def __init__(self, stream: _Optional[str] = ..., import_id: _Optional[str] = ..., after: _Optional[_Union[ImportPosition, _Mapping]] = ..., rows: _Optional[_Iterable[_Union[ImportRow, _Mapping]]] = ..., dry_run: _Optional[bool] = ..., producer: _Optional[_Union[_messages_pb2.Producer, _Mapping]] = ...) -> None: ...

class ImportPosition(_message.Message):
    __slots__ = ("rows", "checksum")
    ROWS_FIELD_NUMBER: _ClassVar[int]
    CHECKSUM_FIELD_NUMBER: _ClassVar[int]
    rows: int
    checksum: int
    def __init__(self, rows: _Optional[int] = ..., checksum: _Optional[int] = ...) -> None: ...

class ImportRow(_message.Message):
    __slots__ = ("subject", "amount", "value", "id", "time", "checksum")
    SUBJECT_FIELD_NUMBER: _ClassVar[int]
    AMOUNT_FIELD_NUMBER: _ClassVar[int]
    VALUE_FIELD_NUMBER: _ClassVar[int]
    ID_FIELD_NUMBER: _ClassVar[int]
    TIME_FIELD_NUMBER: _ClassVar[int]
    CHECKSUM_FIELD_NUMBER: _ClassVar[int]
    subject: str
    amount: str
    value: str
    id: str
    time: str
    checksum: int
    def __init__(self, subject: _Optional[str] = ..., amount: _Optional[str] = ..., value: _Optional[str] = ..., id: _Optional[str] = ..., time: _Optional[str] = ..., checksum: _Optional[int] = ...) -> None: ...

class ImportCountersResponse(_message.Message):
    __slots__ = ("imported_rows", "taken", "skipped", "duplicates", "mismatches", "refusal")
    IMPORTED_ROWS_FIELD_NUMBER: _ClassVar[int]
    TAKEN_FIELD_NUMBER: _ClassVar[int]
    SKIPPED_FIELD_NUMBER: _ClassVar[int]
    DUPLICATES_FIELD_NUMBER: _ClassVar[int]
    MISMATCHES_FIELD_NUMBER: _ClassVar[int]
    REFUSAL_FIELD_NUMBER: _ClassVar[int]
    imported_rows: int
    taken: int
    skipped: int
    duplicates: int
    mismatches: _containers.RepeatedScalarFieldContainer[int]
    refusal: _errors_pb2.Error
    def __init__(self, imported_rows: _Optional[int] = ..., taken: _Optional[int] = ..., skipped: _Optional[int] = ..., duplicates: _Optional[int] = ..., mismatches: _Optional[_Iterable[int]] = ..., refusal: _Optional[_Union[_errors_pb2.Error, _Mapping]] = ...) -> None: ...
