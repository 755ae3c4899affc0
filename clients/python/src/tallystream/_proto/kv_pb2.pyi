from . import messages_pb2 as _messages_pb2
from . import streams_pb2 as _streams_pb2
from google.protobuf.internal import containers as _containers
from google.protobuf.internal import enum_type_wrapper as _enum_type_wrapper
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class KeyOperation(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    KEY_OPERATION_UNSPECIFIED: _ClassVar[KeyOperation]
    KEY_OPERATION_PUT: _ClassVar[KeyOperation]
    KEY_OPERATION_DEL: _ClassVar[KeyOperation]
    KEY_OPERATION_PURGE: _ClassVar[KeyOperation]
    KEY_OPERATION_EXPIRED: _ClassVar[KeyOperation]
    KEY_OPERATION_EVICTED: _ClassVar[KeyOperation]

class KeyAction(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    KEY_ACTION_UNSPECIFIED: _ClassVar[KeyAction]
    KEY_ACTION_PUT: _ClassVar[KeyAction]
    KEY_ACTION_DELETE: _ClassVar[KeyAction]
    KEY_ACTION_PURGE: _ClassVar[KeyAction]
    KEY_ACTION_RENEW: _ClassVar[KeyAction]
KEY_OPERATION_UNSPECIFIED: KeyOperation
KEY_OPERATION_PUT: KeyOperation
KEY_OPERATION_DEL: KeyOperation
KEY_OPERATION_PURGE: KeyOperation
KEY_OPERATION_EXPIRED: KeyOperation
KEY_OPERATION_EVICTED: KeyOperation
KEY_ACTION_UNSPECIFIED: KeyAction
KEY_ACTION_PUT: KeyAction
KEY_ACTION_DELETE: KeyAction
KEY_ACTION_PURGE: KeyAction
KEY_ACTION_RENEW: KeyAction

class BucketRef(_message.Message):
    __slots__ = ("name", "stream", "prefix")
    NAME_FIELD_NUMBER: _ClassVar[int]
    STREAM_FIELD_NUMBER: _ClassVar[int]
    PREFIX_FIELD_NUMBER: _ClassVar[int]
    name: str
    stream: str
    prefix: str
    def __init__(self, name: _Optional[str] = ..., stream: _Optional[str] = ..., prefix: _Optional[str] = ...) -> None: ...

class BucketConfig(_message.Message):
    __slots__ = ("bucket", "description", "history", "ttl", "max_value_size", "max_bytes", "discard", "num_replicas", "storage", "marker_ttl", "mirror")
    BUCKET_FIELD_NUMBER: _ClassVar[int]
    DESCRIPTION_FIELD_NUMBER: _ClassVar[int]
    HISTORY_FIELD_NUMBER: _ClassVar[int]
    TTL_FIELD_NUMBER: _ClassVar[int]
    MAX_VALUE_SIZE_FIELD_NUMBER: _ClassVar[int]
    MAX_BYTES_FIELD_NUMBER: _ClassVar[int]
    DISCARD_FIELD_NUMBER: _ClassVar[int]
    NUM_REPLICAS_FIELD_NUMBER: _ClassVar[int]
    STORAGE_FIELD_NUMBER: _ClassVar[int]
    MARKER_TTL_FIELD_NUMBER: _ClassVar[int]
    MIRROR_FIELD_NUMBER: _ClassVar[int]
    bucket: BucketRef
    description: str
    history: int
    ttl: int
    max_value_size: int
    max_bytes: int
    discard: _streams_pb2.Discard
    num_replicas: int
    storage: _streams_pb2.Storage
    marker_ttl: int
    mirror: str
    def __init__(self, bucket: _Optional[_Union[BucketRef, _Mapping]] = ..., description: _Optional[str] = ..., history: _Optional[int] = ..., ttl: _Optional[int] = ..., max_value_size: _Optional[int] = ..., max_bytes: _Optional[int] = ..., discard: _Optional[_Union[_streams_pb2.Discard, str]] = ..., num_replicas: _Optional[int] = ..., storage: _Optional[_Union[_streams_pb2.Storage, str]] = ..., marker_ttl: _Optional[int] = ..., mirror: _Optional[str] = ...) -> None: ...

class BucketStatus(_message.Message):
    __slots__ = ("config", "values", "bytes", "stream", "staleness")
    CONFIG_FIELD_NUMBER: _ClassVar[int]
    VALUES_FIELD_NUMBER: _ClassVar[int]
    BYTES_FIELD_NUMBER: _ClassVar[int]
    STREAM_FIELD_NUMBER: _ClassVar[int]
    STALENESS_FIELD_NUMBER: _ClassVar[int]
    config: BucketConfig
    values: int
    bytes: int
    stream: _streams_pb2.StreamInfo
    staleness: int
    def __init__(self, config: _Optional[_Union[BucketConfig, _Mapping]] = ..., values: _Optional[int] = ..., bytes: _Optional[int] = ..., stream: _Optional[_Union[_streams_pb2.StreamInfo, _Mapping]] = ..., staleness: _Optional[int] = ...) -> None: ...

class KeyEntry(_message.Message):
    __slots__ = ("key", "value", "revision", "created_unix_nanos", "operation", "delta", "fence", "expires_unix_nanos")
    KEY_FIELD_NUMBER: _ClassVar[int]
    VALUE_FIELD_NUMBER: _ClassVar[int]
    REVISION_FIELD_NUMBER: _ClassVar[int]
    CREATED_UNIX_NANOS_FIELD_NUMBER: _ClassVar[int]
    OPERATION_FIELD_NUMBER: _ClassVar[int]
    DELTA_FIELD_NUMBER: _ClassVar[int]
    FENCE_FIELD_NUMBER: _ClassVar[int]
    EXPIRES_UNIX_NANOS_FIELD_NUMBER: _ClassVar[int]
    key: str
    value: bytes
    revision: int
    created_unix_nanos: int
    operation: KeyOperation
    delta: int
    fence: int
    expires_unix_nanos: int
    def __init__(self, key: _Optional[str] = ..., value: _Optional[bytes] = ..., revision: _Optional[int] = ..., created_unix_nanos: _Optional[int] = ..., operation: _Optional[_Union[KeyOperation, str]] = ..., delta: _Optional[int] = ..., fence: _Optional[int] = ..., expires_unix_nanos: _Optional[int] = ...) -> None: ...

class CreateBucketRequest(_message.Message):
    __slots__ = ("config",)
    CONFIG_FIELD_NUMBER: _ClassVar[int]
    config: BucketConfig
    def __init__(self, config: _Optional[_Union[BucketConfig, _Mapping]] = ...) -> None: ...

class CreateBucketResponse(_message.Message):
    __slots__ = ("status",)
    STATUS_FIELD_NUMBER: _ClassVar[int]
    status: BucketStatus
    def __init__(self, status: _Optional[_Union[BucketStatus, _Mapping]] = ...) -> None: ...

class GetBucketRequest(_message.Message):
    __slots__ = ("bucket", "stale")
    BUCKET_FIELD_NUMBER: _ClassVar[int]
    STALE_FIELD_NUMBER: _ClassVar[int]
    bucket: BucketRef
    stale: bool
    def __init__(self, bucket: _Optional[_Union[BucketRef, _Mapping]] = ..., stale: _Optional[bool] = ...) -> None: ...

class GetBucketResponse(_message.Message):
    __slots__ = ("status",)
    STATUS_FIELD_NUMBER: _ClassVar[int]
    status: BucketStatus
    def __init__(self, status: _Optional[_Union[BucketStatus, _Mapping]] = ...) -> None: ...

class ListBucketsRequest(_message.Message):
    __slots__ = ("page_size", "page_token", "mirrors_of")
    PAGE_SIZE_FIELD_NUMBER: _ClassVar[int]
    PAGE_TOKEN_FIELD_NUMBER: _ClassVar[int]
    MIRRORS_OF_FIELD_NUMBER: _ClassVar[int]
    page_size: int
    page_token: str
    mirrors_of: str
    def __init__(self, page_size: _Optional[int] = ..., page_token: _Optional[str] = ..., mirrors_of: _Optional[str] = ...) -> None: ...

class ListBucketsResponse(_message.Message):
    __slots__ = ("buckets", "next_page_token")
    BUCKETS_FIELD_NUMBER: _ClassVar[int]
    NEXT_PAGE_TOKEN_FIELD_NUMBER: _ClassVar[int]
    buckets: _containers.RepeatedCompositeFieldContainer[BucketStatus]
    next_page_token: str
    def __init__(self, buckets: _Optional[_Iterable[_Union[BucketStatus, _Mapping]]] = ..., next_page_token: _Optional[str] = ...) -> None: ...

class DeleteBucketRequest(_message.Message):
    __slots__ = ("bucket",)
    BUCKET_FIELD_NUMBER: _ClassVar[int]
    bucket: BucketRef
    def __init__(self, bucket: _Optional[_Union[BucketRef, _Mapping]] = ...) -> None: ...

class DeleteBucketResponse(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class PutKeyRequest(_message.Message):
    __slots__ = ("bucket", "key", "value", "if_absent", "revision", "fence", "producer", "ttl")
    BUCKET_FIELD_NUMBER: _ClassVar[int]
    KEY_FIELD_NUMBER: _ClassVar[int]
    VALUE_FIELD_NUMBER: _ClassVar[int]
    IF_ABSENT_FIELD_NUMBER: _ClassVar[int]
    REVISION_FIELD_NUMBER: _ClassVar[int]
    FENCE_FIELD_NUMBER: _ClassVar[int]
    PRODUCER_FIELD_NUMBER: _ClassVar[int]
    TTL_FIELD_NUMBER: _ClassVar[int]
    bucket: BucketRef
    key: str
    value: bytes
    if_absent: bool
    revision: int
    fence: int
    producer: _messages_pb2.Producer
    ttl: int
    def __init__(self, bucket: _Optional[_Union[BucketRef, _Mapping]] = ..., key: _Optional[str] = ..., value: _Optional[bytes] = ..., if_absent: _Optional[bool] = ..., revision: _Optional[int] = ..., fence: _Optional[int] = ..., producer: _Optional[_Union[_messages_pb2.Producer, _Mapping]] = ..., ttl: _Optional[int] = ...) -> None: ...

class PutKeyResponse(_message.Message):
    __slots__ = ("revision",)
    REVISION_FIELD_NUMBER: _ClassVar[int]
    revision: int
    def __init__(self, revision: _Optional[int] = ...) -> None: ...

class DeleteKeyRequest(_message.Message):
    __slots__ = ("bucket", "key", "purge", "revision", "fence", "producer", "ttl")
    BUCKET_FIELD_NUMBER: _ClassVar[int]
    KEY_FIELD_NUMBER: _ClassVar[int]
    PURGE_FIELD_NUMBER: _ClassVar[int]
    REVISION_FIELD_NUMBER: _ClassVar[int]
    FENCE_FIELD_NUMBER: _ClassVar[int]
    PRODUCER_FIELD_NUMBER: _ClassVar[int]
    TTL_FIELD_NUMBER: _ClassVar[int]
    bucket: BucketRef
    key: str
    purge: bool
    revision: int
    fence: int
    producer: _messages_pb2.Producer
    ttl: int
    def __init__(self, bucket: _Optional[_Union[BucketRef, _Mapping]] = ..., key: _Optional[str] = ..., purge: _Optional[bool] = ..., revision: _Optional[int] = ..., fence: _Optional[int] = ..., producer: _Optional[_Union[_messages_pb2.Producer, _Mapping]] = ..., ttl: _Optional[int] = ...) -> None: ...

class DeleteKeyResponse(_message.Message):
    __slots__ = ("revision",)
    REVISION_FIELD_NUMBER: _ClassVar[int]
    revision: int
    def __init__(self, revision: _Optional[int] = ...) -> None: ...

class RenewKeyRequest(_message.Message):
    __slots__ = ("bucket", "key", "ttl", "fence", "producer")
    BUCKET_FIELD_NUMBER: _ClassVar[int]
    KEY_FIELD_NUMBER: _ClassVar[int]
    TTL_FIELD_NUMBER: _ClassVar[int]
    FENCE_FIELD_NUMBER: _ClassVar[int]
    PRODUCER_FIELD_NUMBER: _ClassVar[int]
    bucket: BucketRef
    key: str
    ttl: int
    fence: int
    producer: _messages_pb2.Producer
    def __init__(self, bucket: _Optional[_Union[BucketRef, _Mapping]] = ..., key: _Optional[str] = ..., ttl: _Optional[int] = ..., fence: _Optional[int] = ..., producer: _Optional[_Union[_messages_pb2.Producer, _Mapping]] = ...) -> None: ...

class RenewKeyResponse(_message.Message):
    __slots__ = ("revision",)
    REVISION_FIELD_NUMBER: _ClassVar[int]
    revision: int
    def __init__(self, revision: _Optional[int] = ...) -> None: ...

class KeyWrite(_message.Message):
    __slots__ = ("key", "action", "value", "if_absent", "revision", "fence", "ttl")
    KEY_FIELD_NUMBER: _ClassVar[int]
    ACTION_FIELD_NUMBER: _ClassVar[int]
    VALUE_FIELD_NUMBER: _ClassVar[int]
    IF_ABSENT_FIELD_NUMBER: _ClassVar[int]
    REVISION_FIELD_NUMBER: _ClassVar[int]
    FENCE_FIELD_NUMBER: _ClassVar[int]
    TTL_FIELD_NUMBER: _ClassVar[int]
    key: str
    action: KeyAction
    value: bytes
    if_absent: bool
    revision: int
    fence: int
    ttl: int
    def __init__(self, key: _Optional[str] = ..., action: _Optional[_Union[KeyAction, str]] = ..., value: _Optional[bytes] = ..., if_absent: _Optional[bool] = ..., revision: _Optional[int] = ..., fence: _Optional[int] = ..., ttl: _Optional[int] = ...) -> None: ...

class WriteKeysAtomicRequest(_message.Message):
    __slots__ = ("bucket", "writes", "msg_id", "producer")
    BUCKET_FIELD_NUMBER: _ClassVar[int]
    WRITES_FIELD_NUMBER: _ClassVar[int]
    MSG_ID_FIELD_NUMBER: _ClassVar[int]
    PRODUCER_FIELD_NUMBER: _ClassVar[int]
    bucket: BucketRef
    writes: _containers.RepeatedCompositeFieldContainer[KeyWrite]
    msg_id: str
    producer: _messages_pb2.Producer
    def __init__(self, bucket: _Optional[_Union[BucketRef, _Mapping]] = ..., writes: _Optional[_Iterable[_Union[KeyWrite, _Mapping]]] = ..., msg_id: _Optional[str] = ..., producer: _Optional[_Union[_messages_pb2.Producer, _Mapping]] = ...) -> None: ...

class WriteKeysAtomicResponse(_message.Message):
    __slots__ = ("revisions",)
    REVISIONS_FIELD_NUMBER: _ClassVar[int]
    revisions: _containers.RepeatedScalarFieldContainer[int]
    def __init__(self, revisions: _Optional[_Iterable[int]] = ...) -> None: ...

class KeyRange(_message.Message):
    __slots__ = ("filter", "start", "end")
    FILTER_FIELD_NUMBER: _ClassVar[int]
    START_FIELD_NUMBER: _ClassVar[int]
    END_FIELD_NUMBER: _ClassVar[int]
    filter: str
    start: str
    end: str
    def __init__(self, filter: _Optional[str] = ..., start: _Optional[str] = ..., end: _Optional[str] = ...) -> None: ...

class DeleteKeyRangeRequest(_message.Message):
    __slots__ = ("bucket", "range", "purge", "producer")
    BUCKET_FIELD_NUMBER: _ClassVar[int]
    RANGE_FIELD_NUMBER: _ClassVar[int]
    PURGE_FIELD_NUMBER: _ClassVar[int]
    PRODUCER_FIELD_NUMBER: _ClassVar[int]
    bucket: BucketRef
    range: KeyRange
    purge: bool
    producer: _messages_pb2.Producer
    def __init__(self, bucket: _Optional[_Union[BucketRef, _Mapping]] = ..., range: _Optional[_Union[KeyRange, _Mapping]] = ..., purge: _Optional[bool] = ..., producer: _Optional[_Union[_messages_pb2.Producer, _Mapping]] = ...) -> None: ...

class DeleteKeyRangeResponse(_message.Message):
    __slots__ = ("deleted",)
    DELETED_FIELD_NUMBER: _ClassVar[int]
    deleted: int
    def __init__(self, deleted: _Optional[int] = ...) -> None: ...

class GetKeyRangeRequest(_message.Message):
    __slots__ = ("bucket", "range", "page_size", "page_token", "stale", "consistent")
    BUCKET_FIELD_NUMBER: _ClassVar[int]
    RANGE_FIELD_NUMBER: _ClassVar[int]
    PAGE_SIZE_FIELD_NUMBER: _ClassVar[int]
    PAGE_TOKEN_FIELD_NUMBER: _ClassVar[int]
    STALE_FIELD_NUMBER: _ClassVar[int]
    CONSISTENT_FIELD_NUMBER: _ClassVar[int]
    bucket: BucketRef
    range: KeyRange
    page_size: int
    page_token: str
    stale: bool
    consistent: bool
    def __init__(self, bucket: _Optional[_Union[BucketRef, _Mapping]] = ..., range: _Optional[_Union[KeyRange, _Mapping]] = ..., page_size: _Optional[int] = ..., page_token: _Optional[str] = ..., stale: _Optional[bool] = ..., consistent: _Optional[bool] = ...) -> None: ...

class GetKeyRangeResponse(_message.Message):
    __slots__ = ("entries", "next_page_token", "catching_up")
    ENTRIES_FIELD_NUMBER: _ClassVar[int]
    NEXT_PAGE_TOKEN_FIELD_NUMBER: _ClassVar[int]
    CATCHING_UP_FIELD_NUMBER: _ClassVar[int]
    entries: _containers.RepeatedCompositeFieldContainer[KeyEntry]
    next_page_token: str
    catching_up: bool
    def __init__(self, entries: _Optional[_Iterable[_Union[KeyEntry, _Mapping]]] = ..., next_page_token: _Optional[str] = ..., catching_up: _Optional[bool] = ...) -> None: ...

class GetKeyRequest(_message.Message):
    __slots__ = ("bucket", "key", "stale")
    BUCKET_FIELD_NUMBER: _ClassVar[int]
    KEY_FIELD_NUMBER: _ClassVar[int]
    STALE_FIELD_NUMBER: _ClassVar[int]
    bucket: BucketRef
    key: str
    stale: bool
    def __init__(self, bucket: _Optional[_Union[BucketRef, _Mapping]] = ..., key: _Optional[str] = ..., stale: _Optional[bool] = ...) -> None: ...

class GetKeyResponse(_message.Message):
    __slots__ = ("entry",)
    ENTRY_FIELD_NUMBER: _ClassVar[int]
    entry: KeyEntry
    def __init__(self, entry: _Optional[_Union[KeyEntry, _Mapping]] = ...) -> None: ...

class BatchGetKeysRequest(_message.Message):
    __slots__ = ("bucket", "keys", "stale")
    BUCKET_FIELD_NUMBER: _ClassVar[int]
    KEYS_FIELD_NUMBER: _ClassVar[int]
    STALE_FIELD_NUMBER: _ClassVar[int]
    bucket: BucketRef
    keys: _containers.RepeatedScalarFieldContainer[str]
    stale: bool
    def __init__(self, bucket: _Optional[_Union[BucketRef, _Mapping]] = ..., keys: _Optional[_Iterable[str]] = ..., stale: _Optional[bool] = ...) -> None: ...

class BatchGetKeysResponse(_message.Message):
    __slots__ = ("entries",)
    ENTRIES_FIELD_NUMBER: _ClassVar[int]
    entries: _containers.RepeatedCompositeFieldContainer[KeyEntry]
    def __init__(self, entries: _Optional[_Iterable[_Union[KeyEntry, _Mapping]]] = ...) -> None: ...

class ListKeysRequest(_message.Message):
    __slots__ = ("bucket", "filters", "page_size", "page_token", "stale")
    BUCKET_FIELD_NUMBER: _ClassVar[int]
    FILTERS_FIELD_NUMBER: _ClassVar[int]
    PAGE_SIZE_FIELD_NUMBER: _ClassVar[int]
    PAGE_TOKEN_FIELD_NUMBER: _ClassVar[int]
    STALE_FIELD_NUMBER: _ClassVar[int]
    bucket: BucketRef
    filters: _containers.RepeatedScalarFieldContainer[str]
    page_size: int
    page_token: str
    stale: bool
    def __init__(self, bucket: _Optional[_Union[BucketRef, _Mapping]] = ..., filters: _Optional[_Iterable[str]] = ..., page_size: _Optional[int] = ..., page_token: _Optional[str] = ..., stale: _Optional[bool] = ...) -> None: ...

class ListKeysResponse(_message.Message):
    __slots__ = ("keys", "next_page_token")
    KEYS_FIELD_NUMBER: _ClassVar[int]
    NEXT_PAGE_TOKEN_FIELD_NUMBER: _ClassVar[int]
    keys: _containers.RepeatedScalarFieldContainer[str]
    next_page_token: str
    def __init__(self, keys: _Optional[_Iterable[str]] = ..., next_page_token: _Optional[str] = ...) -> None: ...

class GetKeyHistoryRequest(_message.Message):
    __slots__ = ("bucket", "key", "start_revision", "stale")
    BUCKET_FIELD_NUMBER: _ClassVar[int]
    KEY_FIELD_NUMBER: _ClassVar[int]
    START_REVISION_FIELD_NUMBER: _ClassVar[int]
    STALE_FIELD_NUMBER: _ClassVar[int]
    bucket: BucketRef
    key: str
    start_revision: int
    stale: bool
    def __init__(self, bucket: _Optional[_Union[BucketRef, _Mapping]] = ..., key: _Optional[str] = ..., start_revision: _Optional[int] = ..., stale: _Optional[bool] = ...) -> None: ...

class GetKeyHistoryResponse(_message.Message):
    __slots__ = ("entries", "next_revision")
    ENTRIES_FIELD_NUMBER: _ClassVar[int]
    NEXT_REVISION_FIELD_NUMBER: _ClassVar[int]
    entries: _containers.RepeatedCompositeFieldContainer[KeyEntry]
    next_revision: int
    def __init__(self, entries: _Optional[_Iterable[_Union[KeyEntry, _Mapping]]] = ..., next_revision: _Optional[int] = ...) -> None: ...

class WatchKeysRequest(_message.Message):
    __slots__ = ("bucket", "filter", "include_history", "ignore_deletes", "meta_only", "updates_only", "start_revision", "resume")
    BUCKET_FIELD_NUMBER: _ClassVar[int]
    FILTER_FIELD_NUMBER: _ClassVar[int]
    INCLUDE_HISTORY_FIELD_NUMBER: _ClassVar[int]
    IGNORE_DELETES_FIELD_NUMBER: _ClassVar[int]
    META_ONLY_FIELD_NUMBER: _ClassVar[int]
    UPDATES_ONLY_FIELD_NUMBER: _ClassVar[int]
    START_REVISION_FIELD_NUMBER: _ClassVar[int]
    RESUME_FIELD_NUMBER: _ClassVar[int]
    bucket: BucketRef
    filter: str
    include_history: bool
    ignore_deletes: bool
    meta_only: bool
    updates_only: bool
    start_revision: int
    resume: KeyWatchPosition
    def __init__(self, bucket: _Optional[_Union[BucketRef, _Mapping]] = ..., filter: _Optional[str] = ..., include_history: _Optional[bool] = ..., ignore_deletes: _Optional[bool] = ..., meta_only: _Optional[bool] = ..., updates_only: _Optional[bool] = ..., start_revision: _Optional[int] = ..., resume: _Optional[_Union[KeyWatchPosition, _Mapping]] = ...) -> None: ...

class WatchKeysResponse(_message.Message):
    __slots__ = ("gone", "entries", "end_of_initial_data", "position")
    GONE_FIELD_NUMBER: _ClassVar[int]
    ENTRIES_FIELD_NUMBER: _ClassVar[int]
    END_OF_INITIAL_DATA_FIELD_NUMBER: _ClassVar[int]
    POSITION_FIELD_NUMBER: _ClassVar[int]
    gone: RevisionsGone
    entries: _containers.RepeatedCompositeFieldContainer[KeyEntry]
    end_of_initial_data: bool
    position: KeyWatchPosition
    def __init__(self, gone: _Optional[_Union[RevisionsGone, _Mapping]] = ..., entries: _Optional[_Iterable[_Union[KeyEntry, _Mapping]]] = ..., end_of_initial_data: _Optional[bool] = ..., position: _Optional[_Union[KeyWatchPosition, _Mapping]] = ...) -> None: ...

class RevisionsGone(_message.Message):
    __slots__ = ("to",)
    FROM_FIELD_NUMBER: _ClassVar[int]
    TO_FIELD_NUMBER: _ClassVar[int]
    to: int
    def __init__(self, to: _Optional[int] = ..., **kwargs) -> None: ...

class KeyWatchPosition(_message.Message):
    __slots__ = ("stream_id", "revision", "initial", "latest_upto", "gone_upto")
    STREAM_ID_FIELD_NUMBER: _ClassVar[int]
    REVISION_FIELD_NUMBER: _ClassVar[int]
    INITIAL_FIELD_NUMBER: _ClassVar[int]
    LATEST_UPTO_FIELD_NUMBER: _ClassVar[int]
    GONE_UPTO_FIELD_NUMBER: _ClassVar[int]
    stream_id: int
    revision: int
    initial: bool
    latest_upto: int
    gone_upto: int
    def __init__(self, stream_id: _Optional[int] = ..., revision: _Optional[int] = ..., initial: _Optional[bool] = ..., latest_upto: _Optional[int] = ..., gone_upto: _Optional[int] = ...) -> None: ...
