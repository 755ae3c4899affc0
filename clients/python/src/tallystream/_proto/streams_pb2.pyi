from . import errors_pb2 as _errors_pb2
from . import messages_pb2 as _messages_pb2
from google.protobuf.internal import containers as _containers
from google.protobuf.internal import enum_type_wrapper as _enum_type_wrapper
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Compression(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    COMPRESSION_NONE: _ClassVar[Compression]
    COMPRESSION_S2: _ClassVar[Compression]

class PersistMode(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    PERSIST_MODE_DEFAULT: _ClassVar[PersistMode]
    PERSIST_MODE_ASYNC: _ClassVar[PersistMode]

class Retention(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    RETENTION_UNSPECIFIED: _ClassVar[Retention]
    RETENTION_LIMITS: _ClassVar[Retention]
    RETENTION_INTEREST: _ClassVar[Retention]
    RETENTION_WORKQUEUE: _ClassVar[Retention]

class Storage(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    STORAGE_UNSPECIFIED: _ClassVar[Storage]
    STORAGE_FILE: _ClassVar[Storage]
    STORAGE_MEMORY: _ClassVar[Storage]

class Discard(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    DISCARD_UNSPECIFIED: _ClassVar[Discard]
    DISCARD_OLD: _ClassVar[Discard]
    DISCARD_NEW: _ClassVar[Discard]

class CounterMode(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    COUNTER_MODE_UNSPECIFIED: _ClassVar[CounterMode]
    COUNTER_MODE_SINGLE_LEADER: _ClassVar[CounterMode]
    COUNTER_MODE_MULTI_SITE: _ClassVar[CounterMode]
    COUNTER_MODE_PER_NODE: _ClassVar[CounterMode]

class SourceKind(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    SOURCE_KIND_UNSPECIFIED: _ClassVar[SourceKind]
    SOURCE_KIND_SOURCE: _ClassVar[SourceKind]
    SOURCE_KIND_MIRROR: _ClassVar[SourceKind]
    SOURCE_KIND_SITE: _ClassVar[SourceKind]
    SOURCE_KIND_NODE: _ClassVar[SourceKind]
COMPRESSION_NONE: Compression
COMPRESSION_S2: Compression
PERSIST_MODE_DEFAULT: PersistMode
PERSIST_MODE_ASYNC: PersistMode
RETENTION_UNSPECIFIED: Retention
RETENTION_LIMITS: Retention
RETENTION_INTEREST: Retention
RETENTION_WORKQUEUE: Retention
STORAGE_UNSPECIFIED: Storage
STORAGE_FILE: Storage
STORAGE_MEMORY: Storage
DISCARD_UNSPECIFIED: Discard
DISCARD_OLD: Discard
DISCARD_NEW: Discard
COUNTER_MODE_UNSPECIFIED: CounterMode
COUNTER_MODE_SINGLE_LEADER: CounterMode
COUNTER_MODE_MULTI_SITE: CounterMode
COUNTER_MODE_PER_NODE: CounterMode
SOURCE_KIND_UNSPECIFIED: SourceKind
SOURCE_KIND_SOURCE: SourceKind
SOURCE_KIND_MIRROR: SourceKind
SOURCE_KIND_SITE: SourceKind
SOURCE_KIND_NODE: SourceKind

class StreamConfig(_message.Message):
    __slots__ = ("name", "description", "subjects", "retention", "storage", "num_replicas", "max_msgs", "max_bytes", "max_age", "max_msg_size", "max_msgs_per_subject", "discard", "discard_new_per_subject", "duplicate_window", "subject_transform", "allow_msg_counter", "txn_history", "allow_rollup_hdrs", "deny_delete", "deny_purge", "allow_direct", "allow_msg_ttl", "max_consumers", "no_ack", "bucket", "sources", "mirror", "counter_mode", "sites", "metadata", "subject_delete_marker_ttl", "allow_atomic", "strict_ids", "is_duplicate_window_chosen", "windows", "time_zone", "republish", "compression", "first_seq", "consumer_limits", "sealed", "mirror_direct", "persist_mode", "placement")
    class MetadataEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: str
        def __init__(self, key: _Optional[str] = ..., value: _Optional[str] = ...) -> None: ...
    NAME_FIELD_NUMBER: _ClassVar[int]
    DESCRIPTION_FIELD_NUMBER: _ClassVar[int]
    SUBJECTS_FIELD_NUMBER: _ClassVar[int]
    RETENTION_FIELD_NUMBER: _ClassVar[int]
    STORAGE_FIELD_NUMBER: _ClassVar[int]
    NUM_REPLICAS_FIELD_NUMBER: _ClassVar[int]
    MAX_MSGS_FIELD_NUMBER: _ClassVar[int]
    MAX_BYTES_FIELD_NUMBER: _ClassVar[int]
    MAX_AGE_FIELD_NUMBER: _ClassVar[int]
    MAX_MSG_SIZE_FIELD_NUMBER: _ClassVar[int]
    MAX_MSGS_PER_SUBJECT_FIELD_NUMBER: _ClassVar[int]
    DISCARD_FIELD_NUMBER: _ClassVar[int]
    DISCARD_NEW_PER_SUBJECT_FIELD_NUMBER: _ClassVar[int]
    DUPLICATE_WINDOW_FIELD_NUMBER: _ClassVar[int]
    SUBJECT_TRANSFORM_FIELD_NUMBER: _ClassVar[int]
    ALLOW_MSG_COUNTER_FIELD_NUMBER: _ClassVar[int]
    TXN_HISTORY_FIELD_NUMBER: _ClassVar[int]
    ALLOW_ROLLUP_HDRS_FIELD_NUMBER: _ClassVar[int]
    DENY_DELETE_FIELD_NUMBER: _ClassVar[int]
    DENY_PURGE_FIELD_NUMBER: _ClassVar[int]
    ALLOW_DIRECT_FIELD_NUMBER: _ClassVar[int]
    ALLOW_MSG_TTL_FIELD_NUMBER: _ClassVar[int]
    MAX_CONSUMERS_FIELD_NUMBER: _ClassVar[int]
    NO_ACK_FIELD_NUMBER: _ClassVar[int]
    BUCKET_FIELD_NUMBER: _ClassVar[int]
    SOURCES_FIELD_NUMBER: _ClassVar[int]
    MIRROR_FIELD_NUMBER: _ClassVar[int]
    COUNTER_MODE_FIELD_NUMBER: _ClassVar[int]
    SITES_FIELD_NUMBER: _ClassVar[int]
    METADATA_FIELD_NUMBER: _ClassVar[int]
    SUBJECT_DELETE_MARKER_TTL_FIELD_NUMBER: _ClassVar[int]
    ALLOW_ATOMIC_FIELD_NUMBER: _ClassVar[int]
    STRICT_IDS_FIELD_NUMBER: _ClassVar[int]
    IS_DUPLICATE_WINDOW_CHOSEN_FIELD_NUMBER: _ClassVar[int]
    WINDOWS_FIELD_NUMBER: _ClassVar[int]
    TIME_ZONE_FIELD_NUMBER: _ClassVar[int]
    REPUBLISH_FIELD_NUMBER: _ClassVar[int]
    COMPRESSION_FIELD_NUMBER: _ClassVar[int]
    FIRST_SEQ_FIELD_NUMBER: _ClassVar[int]
    CONSUMER_LIMITS_FIELD_NUMBER: _ClassVar[int]
    SEALED_FIELD_NUMBER: _ClassVar[int]
    MIRROR_DIRECT_FIELD_NUMBER: _ClassVar[int]
    PERSIST_MODE_FIELD_NUMBER: _ClassVar[int]
    PLACEMENT_FIELD_NUMBER: _ClassVar[int]
    name: str
    description: str
    subjects: _containers.RepeatedScalarFieldContainer[str]
    retention: Retention
    storage: Storage
    num_replicas: int
    max_msgs: int
    max_bytes: int
    max_age: int
    max_msg_size: int
    max_msgs_per_subject: int
    discard: Discard
    discard_new_per_subject: bool
    duplicate_window: int
    subject_transform: SubjectTransform
    allow_msg_counter: bool
    txn_history: int
    allow_rollup_hdrs: bool
    deny_delete: bool
    deny_purge: bool
    allow_direct: bool
    allow_msg_ttl: bool
    max_consumers: int
    no_ack: bool
    bucket: str
    sources: _containers.RepeatedCompositeFieldContainer[StreamSource]
    mirror: StreamSource
    counter_mode: CounterMode
    sites: _containers.RepeatedScalarFieldContainer[str]
    metadata: _containers.ScalarMap[str, str]
    subject_delete_marker_ttl: int
    allow_atomic: bool
    strict_ids: bool
    is_duplicate_window_chosen: bool
    windows: Windows
    time_zone: str
    republish: Republish
    compression: Compression
    first_seq: int
    consumer_limits: ConsumerLimits
    sealed: bool
    mirror_direct: bool
    persist_mode: PersistMode
    placement: StreamPlacement
    def __init__(self, name: _Optional[str] = ..., description: _Optional[str] = ..., subjects: _Optional[_Iterable[str]] = ..., retention: _Optional[_Union[Retention, str]] = ..., storage: _Optional[_Union[Storage, str]] = ..., num_replicas: _Optional[int] = ..., max_msgs: _Optional[int] = ..., max_bytes: _Optional[int] = ..., max_age: _Optional[int] = ..., max_msg_size: _Optional[int] = ..., max_msgs_per_subject: _Optional[int] = ..., discard: _Optional[_Union[Discard, str]] = ..., discard_new_per_subject: _Optional[bool] = ..., duplicate_window: _Optional[int] = ..., subject_transform: _Optional[_Union[SubjectTransform, _Mapping]] = ..., allow_msg_counter: _Optional[bool] = ..., txn_history: _Optional[int] = ..., allow_rollup_hdrs: _Optional[bool] = ..., deny_delete: _Optional[bool] = ..., deny_purge: _Optional[bool] = ..., allow_direct: _Optional[bool] = ..., allow_msg_ttl: _Optional[bool] = ..., max_consumers: _Optional[int] = ..., no_ack: _Optional[bool] = ..., bucket: _Optional[str] = ..., sources: _Optional[_Iterable[_Union[StreamSource, _Mapping]]] = ..., mirror: _Optional[_Union[StreamSource, _Mapping]] = ..., counter_mode: _Optional[_Union[CounterMode, str]] = ..., sites: _Optional[_Iterable[str]] = ..., metadata: _Optional[_Mapping[str, str]] = ..., subject_delete_marker_ttl: _Optional[int] = ..., allow_atomic: _Optional[bool] = ..., strict_ids: _Optional[bool] = ..., is_duplicate_window_chosen: _Optional[bool] = ..., windows: _Optional[_Union[Windows, _Mapping]] = ..., time_zone: _Optional[str] = ..., republish: _Optional[_Union[Republish, _Mapping]] = ..., compression: _Optional[_Union[Compression, str]] = ..., first_seq: _Optional[int] = ..., consumer_limits: _Optional[_Union[ConsumerLimits, _Mapping]] = ..., sealed: _Optional[bool] = ..., mirror_direct: _Optional[bool] = ..., persist_mode: _Optional[_Union[PersistMode, str]] = ..., placement: _Optional[_Union[StreamPlacement, _Mapping]] = ...) -> None: ...

class Republish(_message.Message):
    __slots__ = ("src", "dest", "headers_only")
    SRC_FIELD_NUMBER: _ClassVar[int]
    DEST_FIELD_NUMBER: _ClassVar[int]
    HEADERS_ONLY_FIELD_NUMBER: _ClassVar[int]
    src: str
    dest: str
    headers_only: bool
    def __init__(self, src: _Optional[str] = ..., dest: _Optional[str] = ..., headers_only: _Optional[bool] = ...) -> None: ...

class ConsumerLimits(_message.Message):
    __slots__ = ("inactive_threshold", "max_ack_pending")
    INACTIVE_THRESHOLD_FIELD_NUMBER: _ClassVar[int]
    MAX_ACK_PENDING_FIELD_NUMBER: _ClassVar[int]
    inactive_threshold: int
    max_ack_pending: int
    def __init__(self, inactive_threshold: _Optional[int] = ..., max_ack_pending: _Optional[int] = ...) -> None: ...

class StreamPlacement(_message.Message):
    __slots__ = ("cluster",)
    CLUSTER_FIELD_NUMBER: _ClassVar[int]
    cluster: str
    def __init__(self, cluster: _Optional[str] = ...) -> None: ...

class Windows(_message.Message):
    __slots__ = ("list",)
    LIST_FIELD_NUMBER: _ClassVar[int]
    list: _containers.RepeatedCompositeFieldContainer[Window]
    def __init__(self, list: _Optional[_Iterable[_Union[Window, _Mapping]]] = ...) -> None: ...

class Window(_message.Message):
    __slots__ = ("every", "keep")
    EVERY_FIELD_NUMBER: _ClassVar[int]
    KEEP_FIELD_NUMBER: _ClassVar[int]
    every: str
    keep: str
    def __init__(self, every: _Optional[str] = ..., keep: _Optional[str] = ...) -> None: ...

class WindowTotal(_message.Message):
    __slots__ = ("every", "start_unix_nanos", "end_unix_nanos", "val")
    EVERY_FIELD_NUMBER: _ClassVar[int]
    START_UNIX_NANOS_FIELD_NUMBER: _ClassVar[int]
    END_UNIX_NANOS_FIELD_NUMBER: _ClassVar[int]
    VAL_FIELD_NUMBER: _ClassVar[int]
    every: str
    start_unix_nanos: int
    end_unix_nanos: int
    val: str
    def __init__(self, every: _Optional[str] = ..., start_unix_nanos: _Optional[int] = ..., end_unix_nanos: _Optional[int] = ..., val: _Optional[str] = ...) -> None: ...

class StreamSource(_message.Message):
    __slots__ = ("name", "link", "filter_subject", "subject_transforms", "opt_start_seq", "opt_start_time_unix_nanos")
    NAME_FIELD_NUMBER: _ClassVar[int]
    LINK_FIELD_NUMBER: _ClassVar[int]
    FILTER_SUBJECT_FIELD_NUMBER: _ClassVar[int]
    SUBJECT_TRANSFORMS_FIELD_NUMBER: _ClassVar[int]
    OPT_START_SEQ_FIELD_NUMBER: _ClassVar[int]
    OPT_START_TIME_UNIX_NANOS_FIELD_NUMBER: _ClassVar[int]
    name: str
    link: str
    filter_subject: str
    subject_transforms: _containers.RepeatedCompositeFieldContainer[SubjectTransform]
    opt_start_seq: int
    opt_start_time_unix_nanos: int
    def __init__(self, name: _Optional[str] = ..., link: _Optional[str] = ..., filter_subject: _Optional[str] = ..., subject_transforms: _Optional[_Iterable[_Union[SubjectTransform, _Mapping]]] = ..., opt_start_seq: _Optional[int] = ..., opt_start_time_unix_nanos: _Optional[int] = ...) -> None: ...

class SourceInfo(_message.Message):
    __slots__ = ("kind", "name", "seq", "skipped", "last_skipped_seq", "last_skipped_reason", "lag", "last_contact_unix_nanos", "error", "caught_up_unix_nanos")
    KIND_FIELD_NUMBER: _ClassVar[int]
    NAME_FIELD_NUMBER: _ClassVar[int]
    SEQ_FIELD_NUMBER: _ClassVar[int]
    SKIPPED_FIELD_NUMBER: _ClassVar[int]
    LAST_SKIPPED_SEQ_FIELD_NUMBER: _ClassVar[int]
    LAST_SKIPPED_REASON_FIELD_NUMBER: _ClassVar[int]
    LAG_FIELD_NUMBER: _ClassVar[int]
    LAST_CONTACT_UNIX_NANOS_FIELD_NUMBER: _ClassVar[int]
    ERROR_FIELD_NUMBER: _ClassVar[int]
    CAUGHT_UP_UNIX_NANOS_FIELD_NUMBER: _ClassVar[int]
    kind: SourceKind
    name: str
    seq: int
    skipped: int
    last_skipped_seq: int
    last_skipped_reason: str
    lag: int
    last_contact_unix_nanos: int
    error: str
    caught_up_unix_nanos: int
    def __init__(self, kind: _Optional[_Union[SourceKind, str]] = ..., name: _Optional[str] = ..., seq: _Optional[int] = ..., skipped: _Optional[int] = ..., last_skipped_seq: _Optional[int] = ..., last_skipped_reason: _Optional[str] = ..., lag: _Optional[int] = ..., last_contact_unix_nanos: _Optional[int] = ..., error: _Optional[str] = ..., caught_up_unix_nanos: _Optional[int] = ...) -> None: ...

class SubjectTransform(_message.Message):
    __slots__ = ("src", "dest")
    SRC_FIELD_NUMBER: _ClassVar[int]
    DEST_FIELD_NUMBER: _ClassVar[int]
    src: str
    dest: str
    def __init__(self, src: _Optional[str] = ..., dest: _Optional[str] = ...) -> None: ...

class StreamState(_message.Message):
    __slots__ = ("messages", "bytes", "first_seq", "last_seq", "num_subjects", "num_deleted", "consumer_count")
    MESSAGES_FIELD_NUMBER: _ClassVar[int]
    BYTES_FIELD_NUMBER: _ClassVar[int]
    FIRST_SEQ_FIELD_NUMBER: _ClassVar[int]
    LAST_SEQ_FIELD_NUMBER: _ClassVar[int]
    NUM_SUBJECTS_FIELD_NUMBER: _ClassVar[int]
    NUM_DELETED_FIELD_NUMBER: _ClassVar[int]
    CONSUMER_COUNT_FIELD_NUMBER: _ClassVar[int]
    messages: int
    bytes: int
    first_seq: int
    last_seq: int
    num_subjects: int
    num_deleted: int
    consumer_count: int
    def __init__(self, messages: _Optional[int] = ..., bytes: _Optional[int] = ..., first_seq: _Optional[int] = ..., last_seq: _Optional[int] = ..., num_subjects: _Optional[int] = ..., num_deleted: _Optional[int] = ..., consumer_count: _Optional[int] = ...) -> None: ...

class Replica(_message.Message):
    __slots__ = ("node", "online", "lag", "joining")
    NODE_FIELD_NUMBER: _ClassVar[int]
    ONLINE_FIELD_NUMBER: _ClassVar[int]
    LAG_FIELD_NUMBER: _ClassVar[int]
    JOINING_FIELD_NUMBER: _ClassVar[int]
    node: int
    online: bool
    lag: int
    joining: bool
    def __init__(self, node: _Optional[int] = ..., online: _Optional[bool] = ..., lag: _Optional[int] = ..., joining: _Optional[bool] = ...) -> None: ...

class StreamInfo(_message.Message):
    __slots__ = ("id", "config", "created_unix_nanos", "state", "leader", "replicas", "error", "sources", "warnings", "first_time_unix_nanos", "last_time_unix_nanos", "closed_before_unix_nanos", "followers", "deleted")
    ID_FIELD_NUMBER: _ClassVar[int]
    CONFIG_FIELD_NUMBER: _ClassVar[int]
    CREATED_UNIX_NANOS_FIELD_NUMBER: _ClassVar[int]
    STATE_FIELD_NUMBER: _ClassVar[int]
    LEADER_FIELD_NUMBER: _ClassVar[int]
    REPLICAS_FIELD_NUMBER: _ClassVar[int]
    ERROR_FIELD_NUMBER: _ClassVar[int]
    SOURCES_FIELD_NUMBER: _ClassVar[int]
    WARNINGS_FIELD_NUMBER: _ClassVar[int]
    FIRST_TIME_UNIX_NANOS_FIELD_NUMBER: _ClassVar[int]
    LAST_TIME_UNIX_NANOS_FIELD_NUMBER: _ClassVar[int]
    CLOSED_BEFORE_UNIX_NANOS_FIELD_NUMBER: _ClassVar[int]
    FOLLOWERS_FIELD_NUMBER: _ClassVar[int]
    DELETED_FIELD_NUMBER: _ClassVar[int]
    id: int
    config: StreamConfig
    created_unix_nanos: int
    state: StreamState
    leader: int
    replicas: _containers.RepeatedCompositeFieldContainer[Replica]
    error: _errors_pb2.Error
    sources: _containers.RepeatedCompositeFieldContainer[SourceInfo]
    warnings: _containers.RepeatedScalarFieldContainer[str]
    first_time_unix_nanos: int
    last_time_unix_nanos: int
    closed_before_unix_nanos: int
    followers: _containers.RepeatedCompositeFieldContainer[FollowerInfo]
    deleted: _containers.RepeatedScalarFieldContainer[int]
    def __init__(self, id: _Optional[int] = ..., config: _Optional[_Union[StreamConfig, _Mapping]] = ..., created_unix_nanos: _Optional[int] = ..., state: _Optional[_Union[StreamState, _Mapping]] = ..., leader: _Optional[int] = ..., replicas: _Optional[_Iterable[_Union[Replica, _Mapping]]] = ..., error: _Optional[_Union[_errors_pb2.Error, _Mapping]] = ..., sources: _Optional[_Iterable[_Union[SourceInfo, _Mapping]]] = ..., warnings: _Optional[_Iterable[str]] = ..., first_time_unix_nanos: _Optional[int] = ..., last_time_unix_nanos: _Optional[int] = ..., closed_before_unix_nanos: _Optional[int] = ..., followers: _Optional[_Iterable[_Union[FollowerInfo, _Mapping]]] = ..., deleted: _Optional[_Iterable[int]] = ...) -> None: ...

class FollowerInfo(_message.Message):
    __slots__ = ("name", "seq")
    NAME_FIELD_NUMBER: _ClassVar[int]
    SEQ_FIELD_NUMBER: _ClassVar[int]
    name: str
    seq: int
    def __init__(self, name: _Optional[str] = ..., seq: _Optional[int] = ...) -> None: ...

class CreateStreamRequest(_message.Message):
    __slots__ = ("config",)
    CONFIG_FIELD_NUMBER: _ClassVar[int]
    config: StreamConfig
    def __init__(self, config: _Optional[_Union[StreamConfig, _Mapping]] = ...) -> None: ...

class CreateStreamResponse(_message.Message):
    __slots__ = ("info",)
    INFO_FIELD_NUMBER: _ClassVar[int]
    info: StreamInfo
    def __init__(self, info: _Optional[_Union[StreamInfo, _Mapping]] = ...) -> None: ...

class GetStreamRequest(_message.Message):
    __slots__ = ("name", "stale", "deleted_details")
    NAME_FIELD_NUMBER: _ClassVar[int]
    STALE_FIELD_NUMBER: _ClassVar[int]
    DELETED_DETAILS_FIELD_NUMBER: _ClassVar[int]
    name: str
    stale: bool
    deleted_details: bool
    def __init__(self, name: _Optional[str] = ..., stale: _Optional[bool] = ..., deleted_details: _Optional[bool] = ...) -> None: ...

class GetStreamResponse(_message.Message):
    __slots__ = ("info",)
    INFO_FIELD_NUMBER: _ClassVar[int]
    info: StreamInfo
    def __init__(self, info: _Optional[_Union[StreamInfo, _Mapping]] = ...) -> None: ...

class ListStreamsRequest(_message.Message):
    __slots__ = ("page_size", "page_token")
    PAGE_SIZE_FIELD_NUMBER: _ClassVar[int]
    PAGE_TOKEN_FIELD_NUMBER: _ClassVar[int]
    page_size: int
    page_token: str
    def __init__(self, page_size: _Optional[int] = ..., page_token: _Optional[str] = ...) -> None: ...

class ListStreamsResponse(_message.Message):
    __slots__ = ("streams", "next_page_token")
    STREAMS_FIELD_NUMBER: _ClassVar[int]
    NEXT_PAGE_TOKEN_FIELD_NUMBER: _ClassVar[int]
    streams: _containers.RepeatedCompositeFieldContainer[StreamInfo]
    next_page_token: str
    def __init__(self, streams: _Optional[_Iterable[_Union[StreamInfo, _Mapping]]] = ..., next_page_token: _Optional[str] = ...) -> None: ...

class UpdateStreamRequest(_message.Message):
    __slots__ = ("config",)
    CONFIG_FIELD_NUMBER: _ClassVar[int]
    config: StreamConfig
    def __init__(self, config: _Optional[_Union[StreamConfig, _Mapping]] = ...) -> None: ...

class UpdateStreamResponse(_message.Message):
    __slots__ = ("info",)
    INFO_FIELD_NUMBER: _ClassVar[int]
    info: StreamInfo
    def __init__(self, info: _Optional[_Union[StreamInfo, _Mapping]] = ...) -> None: ...

class PurgeStreamRequest(_message.Message):
    __slots__ = ("name", "filter", "seq", "keep", "producer")
    NAME_FIELD_NUMBER: _ClassVar[int]
    FILTER_FIELD_NUMBER: _ClassVar[int]
    SEQ_FIELD_NUMBER: _ClassVar[int]
    KEEP_FIELD_NUMBER: _ClassVar[int]
    PRODUCER_FIELD_NUMBER: _ClassVar[int]
    name: str
    filter: str
    seq: int
    keep: int
    producer: _messages_pb2.Producer
    def __init__(self, name: _Optional[str] = ..., filter: _Optional[str] = ..., seq: _Optional[int] = ..., keep: _Optional[int] = ..., producer: _Optional[_Union[_messages_pb2.Producer, _Mapping]] = ...) -> None: ...

class PurgeStreamResponse(_message.Message):
    __slots__ = ("purged",)
    PURGED_FIELD_NUMBER: _ClassVar[int]
    purged: int
    def __init__(self, purged: _Optional[int] = ...) -> None: ...

class ClosePeriodRequest(_message.Message):
    __slots__ = ("name", "before")
    NAME_FIELD_NUMBER: _ClassVar[int]
    BEFORE_FIELD_NUMBER: _ClassVar[int]
    name: str
    before: str
    def __init__(self, name: _Optional[str] = ..., before: _Optional[str] = ...) -> None: ...

class ClosePeriodResponse(_message.Message):
    __slots__ = ("closed_before_unix_nanos",)
    CLOSED_BEFORE_UNIX_NANOS_FIELD_NUMBER: _ClassVar[int]
    closed_before_unix_nanos: int
    def __init__(self, closed_before_unix_nanos: _Optional[int] = ...) -> None: ...

class RedriveRequest(_message.Message):
    __slots__ = ("name", "filter", "page_token")
    NAME_FIELD_NUMBER: _ClassVar[int]
    FILTER_FIELD_NUMBER: _ClassVar[int]
    PAGE_TOKEN_FIELD_NUMBER: _ClassVar[int]
    name: str
    filter: str
    page_token: str
    def __init__(self, name: _Optional[str] = ..., filter: _Optional[str] = ..., page_token: _Optional[str] = ...) -> None: ...

class RedriveResponse(_message.Message):
    __slots__ = ("sent", "next_page_token")
    SENT_FIELD_NUMBER: _ClassVar[int]
    NEXT_PAGE_TOKEN_FIELD_NUMBER: _ClassVar[int]
    sent: int
    next_page_token: str
    def __init__(self, sent: _Optional[int] = ..., next_page_token: _Optional[str] = ...) -> None: ...

class ForgetFollowerRequest(_message.Message):
    __slots__ = ("stream", "follower")
    STREAM_FIELD_NUMBER: _ClassVar[int]
    FOLLOWER_FIELD_NUMBER: _ClassVar[int]
    stream: str
    follower: str
    def __init__(self, stream: _Optional[str] = ..., follower: _Optional[str] = ...) -> None: ...

class ForgetFollowerResponse(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class DeleteStreamRequest(_message.Message):
    __slots__ = ("name", "force")
    NAME_FIELD_NUMBER: _ClassVar[int]
    FORCE_FIELD_NUMBER: _ClassVar[int]
    name: str
    force: bool
    def __init__(self, name: _Optional[str] = ..., force: _Optional[bool] = ...) -> None: ...

class DeleteStreamResponse(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class StepDownRequest(_message.Message):
    __slots__ = ("stream", "to")
    STREAM_FIELD_NUMBER: _ClassVar[int]
    TO_FIELD_NUMBER: _ClassVar[int]
    stream: str
    to: int
    def __init__(self, stream: _Optional[str] = ..., to: _Optional[int] = ...) -> None: ...

class StepDownResponse(_message.Message):
    __slots__ = ("leader",)
    LEADER_FIELD_NUMBER: _ClassVar[int]
    leader: int
    def __init__(self, leader: _Optional[int] = ...) -> None: ...

class ListSubjectsRequest(_message.Message):
    __slots__ = ("stream", "filters", "with_last_message", "page_size", "page_token", "stale")
    STREAM_FIELD_NUMBER: _ClassVar[int]
    FILTERS_FIELD_NUMBER: _ClassVar[int]
    WITH_LAST_MESSAGE_FIELD_NUMBER: _ClassVar[int]
    PAGE_SIZE_FIELD_NUMBER: _ClassVar[int]
    PAGE_TOKEN_FIELD_NUMBER: _ClassVar[int]
    STALE_FIELD_NUMBER: _ClassVar[int]
    stream: str
    filters: _containers.RepeatedScalarFieldContainer[str]
    with_last_message: bool
    page_size: int
    page_token: str
    stale: bool
    def __init__(self, stream: _Optional[str] = ..., filters: _Optional[_Iterable[str]] = ..., with_last_message: _Optional[bool] = ..., page_size: _Optional[int] = ..., page_token: _Optional[str] = ..., stale: _Optional[bool] = ...) -> None: ...

class ListSubjectsResponse(_message.Message):
    __slots__ = ("subjects", "next_page_token")
    SUBJECTS_FIELD_NUMBER: _ClassVar[int]
    NEXT_PAGE_TOKEN_FIELD_NUMBER: _ClassVar[int]
    subjects: _containers.RepeatedCompositeFieldContainer[SubjectState]
    next_page_token: str
    def __init__(self, subjects: _Optional[_Iterable[_Union[SubjectState, _Mapping]]] = ..., next_page_token: _Optional[str] = ...) -> None: ...

class SubjectState(_message.Message):
    __slots__ = ("subject", "messages", "last_seq", "val", "last_message", "sources", "portions", "held", "windows")
    SUBJECT_FIELD_NUMBER: _ClassVar[int]
    MESSAGES_FIELD_NUMBER: _ClassVar[int]
    LAST_SEQ_FIELD_NUMBER: _ClassVar[int]
    VAL_FIELD_NUMBER: _ClassVar[int]
    LAST_MESSAGE_FIELD_NUMBER: _ClassVar[int]
    SOURCES_FIELD_NUMBER: _ClassVar[int]
    PORTIONS_FIELD_NUMBER: _ClassVar[int]
    HELD_FIELD_NUMBER: _ClassVar[int]
    WINDOWS_FIELD_NUMBER: _ClassVar[int]
    subject: str
    messages: int
    last_seq: int
    val: str
    last_message: _messages_pb2.Message
    sources: _containers.RepeatedCompositeFieldContainer[SourceValue]
    portions: _containers.RepeatedCompositeFieldContainer[Portion]
    held: str
    windows: _containers.RepeatedCompositeFieldContainer[WindowTotal]
    def __init__(self, subject: _Optional[str] = ..., messages: _Optional[int] = ..., last_seq: _Optional[int] = ..., val: _Optional[str] = ..., last_message: _Optional[_Union[_messages_pb2.Message, _Mapping]] = ..., sources: _Optional[_Iterable[_Union[SourceValue, _Mapping]]] = ..., portions: _Optional[_Iterable[_Union[Portion, _Mapping]]] = ..., held: _Optional[str] = ..., windows: _Optional[_Iterable[_Union[WindowTotal, _Mapping]]] = ...) -> None: ...

class DigestReplicaRequest(_message.Message):
    __slots__ = ("stream",)
    STREAM_FIELD_NUMBER: _ClassVar[int]
    stream: str
    def __init__(self, stream: _Optional[str] = ...) -> None: ...

class DigestReplicaResponse(_message.Message):
    __slots__ = ("node", "applied_index", "digest")
    NODE_FIELD_NUMBER: _ClassVar[int]
    APPLIED_INDEX_FIELD_NUMBER: _ClassVar[int]
    DIGEST_FIELD_NUMBER: _ClassVar[int]
    node: int
    applied_index: int
    digest: int
    def __init__(self, node: _Optional[int] = ..., applied_index: _Optional[int] = ..., digest: _Optional[int] = ...) -> None: ...

class SourceValue(_message.Message):
    __slots__ = ("source", "subject", "val")
    SOURCE_FIELD_NUMBER: _ClassVar[int]
    SUBJECT_FIELD_NUMBER: _ClassVar[int]
    VAL_FIELD_NUMBER: _ClassVar[int]
    source: str
    subject: str
    val: str
    def __init__(self, source: _Optional[str] = ..., subject: _Optional[str] = ..., val: _Optional[str] = ...) -> None: ...

class Portion(_message.Message):
    __slots__ = ("label", "side", "val")
    LABEL_FIELD_NUMBER: _ClassVar[int]
    SIDE_FIELD_NUMBER: _ClassVar[int]
    VAL_FIELD_NUMBER: _ClassVar[int]
    label: str
    side: int
    val: str
    def __init__(self, label: _Optional[str] = ..., side: _Optional[int] = ..., val: _Optional[str] = ...) -> None: ...
