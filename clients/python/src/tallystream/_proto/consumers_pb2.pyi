from . import messages_pb2 as _messages_pb2
from google.protobuf.internal import containers as _containers
from google.protobuf.internal import enum_type_wrapper as _enum_type_wrapper
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class DeliverPolicy(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    DELIVER_POLICY_UNSPECIFIED: _ClassVar[DeliverPolicy]
    DELIVER_POLICY_ALL: _ClassVar[DeliverPolicy]
    DELIVER_POLICY_LAST: _ClassVar[DeliverPolicy]
    DELIVER_POLICY_NEW: _ClassVar[DeliverPolicy]
    DELIVER_POLICY_BY_START_SEQUENCE: _ClassVar[DeliverPolicy]
    DELIVER_POLICY_BY_START_TIME: _ClassVar[DeliverPolicy]
    DELIVER_POLICY_LAST_PER_SUBJECT: _ClassVar[DeliverPolicy]

class ReplayPolicy(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    REPLAY_POLICY_UNSPECIFIED: _ClassVar[ReplayPolicy]
    REPLAY_POLICY_INSTANT: _ClassVar[ReplayPolicy]
    REPLAY_POLICY_ORIGINAL: _ClassVar[ReplayPolicy]

class AckPolicy(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    ACK_POLICY_UNSPECIFIED: _ClassVar[AckPolicy]
    ACK_POLICY_EXPLICIT: _ClassVar[AckPolicy]
    ACK_POLICY_ALL: _ClassVar[AckPolicy]
    ACK_POLICY_NONE: _ClassVar[AckPolicy]

class AckKind(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    ACK_KIND_UNSPECIFIED: _ClassVar[AckKind]
    ACK_KIND_ACK: _ClassVar[AckKind]
    ACK_KIND_NAK: _ClassVar[AckKind]
    ACK_KIND_PROGRESS: _ClassVar[AckKind]
    ACK_KIND_TERM: _ClassVar[AckKind]

class ConsumerEventKind(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    CONSUMER_EVENT_KIND_UNSPECIFIED: _ClassVar[ConsumerEventKind]
    CONSUMER_EVENT_KIND_ACK_SAMPLE: _ClassVar[ConsumerEventKind]
    CONSUMER_EVENT_KIND_MAX_DELIVERIES: _ClassVar[ConsumerEventKind]
DELIVER_POLICY_UNSPECIFIED: DeliverPolicy
DELIVER_POLICY_ALL: DeliverPolicy
DELIVER_POLICY_LAST: DeliverPolicy
DELIVER_POLICY_NEW: DeliverPolicy
DELIVER_POLICY_BY_START_SEQUENCE: DeliverPolicy
DELIVER_POLICY_BY_START_TIME: DeliverPolicy
DELIVER_POLICY_LAST_PER_SUBJECT: DeliverPolicy
REPLAY_POLICY_UNSPECIFIED: ReplayPolicy
REPLAY_POLICY_INSTANT: ReplayPolicy
REPLAY_POLICY_ORIGINAL: ReplayPolicy
ACK_POLICY_UNSPECIFIED: AckPolicy
ACK_POLICY_EXPLICIT: AckPolicy
ACK_POLICY_ALL: AckPolicy
ACK_POLICY_NONE: AckPolicy
ACK_KIND_UNSPECIFIED: AckKind
ACK_KIND_ACK: AckKind
ACK_KIND_NAK: AckKind
ACK_KIND_PROGRESS: AckKind
ACK_KIND_TERM: AckKind
CONSUMER_EVENT_KIND_UNSPECIFIED: ConsumerEventKind
CONSUMER_EVENT_KIND_ACK_SAMPLE: ConsumerEventKind
CONSUMER_EVENT_KIND_MAX_DELIVERIES: ConsumerEventKind

class ConsumerConfig(_message.Message):
    __slots__ = ("name", "description", "ephemeral", "inactive_threshold", "filter_subjects", "deliver_policy", "opt_start_seq", "opt_start_time_unix_nanos", "replay_policy", "ack_policy", "ack_wait", "max_deliver", "max_ack_pending", "sample_percent", "headers_only", "metadata", "nats", "backoff", "pause_until_unix_nanos", "dead_letter")
    class MetadataEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: str
        def __init__(self, key: _Optional[str] = ..., value: _Optional[str] = ...) -> None: ...
    NAME_FIELD_NUMBER: _ClassVar[int]
    DESCRIPTION_FIELD_NUMBER: _ClassVar[int]
    EPHEMERAL_FIELD_NUMBER: _ClassVar[int]
    INACTIVE_THRESHOLD_FIELD_NUMBER: _ClassVar[int]
    FILTER_SUBJECTS_FIELD_NUMBER: _ClassVar[int]
    DELIVER_POLICY_FIELD_NUMBER: _ClassVar[int]
    OPT_START_SEQ_FIELD_NUMBER: _ClassVar[int]
    OPT_START_TIME_UNIX_NANOS_FIELD_NUMBER: _ClassVar[int]
    REPLAY_POLICY_FIELD_NUMBER: _ClassVar[int]
    ACK_POLICY_FIELD_NUMBER: _ClassVar[int]
    ACK_WAIT_FIELD_NUMBER: _ClassVar[int]
    MAX_DELIVER_FIELD_NUMBER: _ClassVar[int]
    MAX_ACK_PENDING_FIELD_NUMBER: _ClassVar[int]
    SAMPLE_PERCENT_FIELD_NUMBER: _ClassVar[int]
    HEADERS_ONLY_FIELD_NUMBER: _ClassVar[int]
    METADATA_FIELD_NUMBER: _ClassVar[int]
    NATS_FIELD_NUMBER: _ClassVar[int]
    BACKOFF_FIELD_NUMBER: _ClassVar[int]
    PAUSE_UNTIL_UNIX_NANOS_FIELD_NUMBER: _ClassVar[int]
    DEAD_LETTER_FIELD_NUMBER: _ClassVar[int]
    name: str
    description: str
    ephemeral: bool
    inactive_threshold: int
    filter_subjects: _containers.RepeatedScalarFieldContainer[str]
    deliver_policy: DeliverPolicy
    opt_start_seq: int
    opt_start_time_unix_nanos: int
    replay_policy: ReplayPolicy
    ack_policy: AckPolicy
    ack_wait: int
    max_deliver: int
    max_ack_pending: int
    sample_percent: int
    headers_only: bool
    metadata: _containers.ScalarMap[str, str]
    nats: NatsDelivery
    backoff: Backoff
    pause_until_unix_nanos: int
    dead_letter: str
    def __init__(self, name: _Optional[str] = ..., description: _Optional[str] = ..., ephemeral: _Optional[bool] = ..., inactive_threshold: _Optional[int] = ..., filter_subjects: _Optional[_Iterable[str]] = ..., deliver_policy: _Optional[_Union[DeliverPolicy, str]] = ..., opt_start_seq: _Optional[int] = ..., opt_start_time_unix_nanos: _Optional[int] = ..., replay_policy: _Optional[_Union[ReplayPolicy, str]] = ..., ack_policy: _Optional[_Union[AckPolicy, str]] = ..., ack_wait: _Optional[int] = ..., max_deliver: _Optional[int] = ..., max_ack_pending: _Optional[int] = ..., sample_percent: _Optional[int] = ..., headers_only: _Optional[bool] = ..., metadata: _Optional[_Mapping[str, str]] = ..., nats: _Optional[_Union[NatsDelivery, _Mapping]] = ..., backoff: _Optional[_Union[Backoff, _Mapping]] = ..., pause_until_unix_nanos: _Optional[int] = ..., dead_letter: _Optional[str] = ...) -> None: ...

class Backoff(_message.Message):
    __slots__ = ("waits",)
    WAITS_FIELD_NUMBER: _ClassVar[int]
    waits: _containers.RepeatedScalarFieldContainer[int]
    def __init__(self, waits: _Optional[_Iterable[int]] = ...) -> None: ...

class NatsDelivery(_message.Message):
    __slots__ = ("deliver_subject", "deliver_group", "idle_heartbeat", "flow_control", "max_waiting", "max_batch", "max_expires", "max_bytes", "num_replicas", "mem_storage", "filter_as_list")
    DELIVER_SUBJECT_FIELD_NUMBER: _ClassVar[int]
    DELIVER_GROUP_FIELD_NUMBER: _ClassVar[int]
    IDLE_HEARTBEAT_FIELD_NUMBER: _ClassVar[int]
    FLOW_CONTROL_FIELD_NUMBER: _ClassVar[int]
    MAX_WAITING_FIELD_NUMBER: _ClassVar[int]
    MAX_BATCH_FIELD_NUMBER: _ClassVar[int]
    MAX_EXPIRES_FIELD_NUMBER: _ClassVar[int]
    MAX_BYTES_FIELD_NUMBER: _ClassVar[int]
    NUM_REPLICAS_FIELD_NUMBER: _ClassVar[int]
    MEM_STORAGE_FIELD_NUMBER: _ClassVar[int]
    FILTER_AS_LIST_FIELD_NUMBER: _ClassVar[int]
    deliver_subject: str
    deliver_group: str
    idle_heartbeat: int
    flow_control: bool
    max_waiting: int
    max_batch: int
    max_expires: int
    max_bytes: int
    num_replicas: int
    mem_storage: bool
    filter_as_list: bool
    def __init__(self, deliver_subject: _Optional[str] = ..., deliver_group: _Optional[str] = ..., idle_heartbeat: _Optional[int] = ..., flow_control: _Optional[bool] = ..., max_waiting: _Optional[int] = ..., max_batch: _Optional[int] = ..., max_expires: _Optional[int] = ..., max_bytes: _Optional[int] = ..., num_replicas: _Optional[int] = ..., mem_storage: _Optional[bool] = ..., filter_as_list: _Optional[bool] = ...) -> None: ...

class SequencePair(_message.Message):
    __slots__ = ("consumer_seq", "stream_seq")
    CONSUMER_SEQ_FIELD_NUMBER: _ClassVar[int]
    STREAM_SEQ_FIELD_NUMBER: _ClassVar[int]
    consumer_seq: int
    stream_seq: int
    def __init__(self, consumer_seq: _Optional[int] = ..., stream_seq: _Optional[int] = ...) -> None: ...

class ConsumerInfo(_message.Message):
    __slots__ = ("stream", "id", "config", "created_unix_nanos", "delivered", "ack_floor", "num_ack_pending", "num_redelivered", "num_pending", "num_pending_is_partial", "pause_remaining", "num_dead_letters_waiting", "dead_letter_error")
    STREAM_FIELD_NUMBER: _ClassVar[int]
    ID_FIELD_NUMBER: _ClassVar[int]
    CONFIG_FIELD_NUMBER: _ClassVar[int]
    CREATED_UNIX_NANOS_FIELD_NUMBER: _ClassVar[int]
    DELIVERED_FIELD_NUMBER: _ClassVar[int]
    ACK_FLOOR_FIELD_NUMBER: _ClassVar[int]
    NUM_ACK_PENDING_FIELD_NUMBER: _ClassVar[int]
    NUM_REDELIVERED_FIELD_NUMBER: _ClassVar[int]
    NUM_PENDING_FIELD_NUMBER: _ClassVar[int]
    NUM_PENDING_IS_PARTIAL_FIELD_NUMBER: _ClassVar[int]
    PAUSE_REMAINING_FIELD_NUMBER: _ClassVar[int]
    NUM_DEAD_LETTERS_WAITING_FIELD_NUMBER: _ClassVar[int]
    DEAD_LETTER_ERROR_FIELD_NUMBER: _ClassVar[int]
    stream: str
    id: int
    config: ConsumerConfig
    created_unix_nanos: int
    delivered: SequencePair
    ack_floor: SequencePair
    num_ack_pending: int
    num_redelivered: int
    num_pending: int
    num_pending_is_partial: bool
    pause_remaining: int
    num_dead_letters_waiting: int
    dead_letter_error: str
    def __init__(self, stream: _Optional[str] = ..., id: _Optional[int] = ..., config: _Optional[_Union[ConsumerConfig, _Mapping]] = ..., created_unix_nanos: _Optional[int] = ..., delivered: _Optional[_Union[SequencePair, _Mapping]] = ..., ack_floor: _Optional[_Union[SequencePair, _Mapping]] = ..., num_ack_pending: _Optional[int] = ..., num_redelivered: _Optional[int] = ..., num_pending: _Optional[int] = ..., num_pending_is_partial: _Optional[bool] = ..., pause_remaining: _Optional[int] = ..., num_dead_letters_waiting: _Optional[int] = ..., dead_letter_error: _Optional[str] = ...) -> None: ...

class ConsumerRef(_message.Message):
    __slots__ = ("stream", "name", "id")
    STREAM_FIELD_NUMBER: _ClassVar[int]
    NAME_FIELD_NUMBER: _ClassVar[int]
    ID_FIELD_NUMBER: _ClassVar[int]
    stream: str
    name: str
    id: int
    def __init__(self, stream: _Optional[str] = ..., name: _Optional[str] = ..., id: _Optional[int] = ...) -> None: ...

class Delivery(_message.Message):
    __slots__ = ("message", "consumer_seq", "deliveries", "pending")
    MESSAGE_FIELD_NUMBER: _ClassVar[int]
    CONSUMER_SEQ_FIELD_NUMBER: _ClassVar[int]
    DELIVERIES_FIELD_NUMBER: _ClassVar[int]
    PENDING_FIELD_NUMBER: _ClassVar[int]
    message: _messages_pb2.Message
    consumer_seq: int
    deliveries: int
    pending: int
    def __init__(self, message: _Optional[_Union[_messages_pb2.Message, _Mapping]] = ..., consumer_seq: _Optional[int] = ..., deliveries: _Optional[int] = ..., pending: _Optional[int] = ...) -> None: ...

class Reader(_message.Message):
    __slots__ = ("id", "received")
    ID_FIELD_NUMBER: _ClassVar[int]
    RECEIVED_FIELD_NUMBER: _ClassVar[int]
    id: int
    received: int
    def __init__(self, id: _Optional[int] = ..., received: _Optional[int] = ...) -> None: ...

class Acknowledgement(_message.Message):
    __slots__ = ("stream_seq", "kind", "consumer_seq", "delay", "time_unix_nanos")
    STREAM_SEQ_FIELD_NUMBER: _ClassVar[int]
    KIND_FIELD_NUMBER: _ClassVar[int]
    CONSUMER_SEQ_FIELD_NUMBER: _ClassVar[int]
    DELAY_FIELD_NUMBER: _ClassVar[int]
    TIME_UNIX_NANOS_FIELD_NUMBER: _ClassVar[int]
    stream_seq: int
    kind: AckKind
    consumer_seq: int
    delay: int
    time_unix_nanos: int
    def __init__(self, stream_seq: _Optional[int] = ..., kind: _Optional[_Union[AckKind, str]] = ..., consumer_seq: _Optional[int] = ..., delay: _Optional[int] = ..., time_unix_nanos: _Optional[int] = ...) -> None: ...

class ConsumerEvent(_message.Message):
    __slots__ = ("number", "kind", "time_unix_nanos", "stream_seq", "consumer_seq", "deliveries", "elapsed")
    NUMBER_FIELD_NUMBER: _ClassVar[int]
    KIND_FIELD_NUMBER: _ClassVar[int]
    TIME_UNIX_NANOS_FIELD_NUMBER: _ClassVar[int]
    STREAM_SEQ_FIELD_NUMBER: _ClassVar[int]
    CONSUMER_SEQ_FIELD_NUMBER: _ClassVar[int]
    DELIVERIES_FIELD_NUMBER: _ClassVar[int]
    ELAPSED_FIELD_NUMBER: _ClassVar[int]
    number: int
    kind: ConsumerEventKind
    time_unix_nanos: int
    stream_seq: int
    consumer_seq: int
    deliveries: int
    elapsed: int
    def __init__(self, number: _Optional[int] = ..., kind: _Optional[_Union[ConsumerEventKind, str]] = ..., time_unix_nanos: _Optional[int] = ..., stream_seq: _Optional[int] = ..., consumer_seq: _Optional[int] = ..., deliveries: _Optional[int] = ..., elapsed: _Optional[int] = ...) -> None: ...

class CreateConsumerRequest(_message.Message):
    __slots__ = ("stream", "config")
    STREAM_FIELD_NUMBER: _ClassVar[int]
    CONFIG_FIELD_NUMBER: _ClassVar[int]
    stream: str
    config: ConsumerConfig
    def __init__(self, stream: _Optional[str] = ..., config: _Optional[_Union[ConsumerConfig, _Mapping]] = ...) -> None: ...

class CreateConsumerResponse(_message.Message):
    __slots__ = ("info",)
    INFO_FIELD_NUMBER: _ClassVar[int]
    info: ConsumerInfo
    def __init__(self, info: _Optional[_Union[ConsumerInfo, _Mapping]] = ...) -> None: ...

class UpdateConsumerRequest(_message.Message):
    __slots__ = ("stream", "config", "allow_missing")
    STREAM_FIELD_NUMBER: _ClassVar[int]
    CONFIG_FIELD_NUMBER: _ClassVar[int]
    ALLOW_MISSING_FIELD_NUMBER: _ClassVar[int]
    stream: str
    config: ConsumerConfig
    allow_missing: bool
    def __init__(self, stream: _Optional[str] = ..., config: _Optional[_Union[ConsumerConfig, _Mapping]] = ..., allow_missing: _Optional[bool] = ...) -> None: ...

class UpdateConsumerResponse(_message.Message):
    __slots__ = ("info",)
    INFO_FIELD_NUMBER: _ClassVar[int]
    info: ConsumerInfo
    def __init__(self, info: _Optional[_Union[ConsumerInfo, _Mapping]] = ...) -> None: ...

class PauseConsumerRequest(_message.Message):
    __slots__ = ("consumer", "until_unix_nanos")
    CONSUMER_FIELD_NUMBER: _ClassVar[int]
    UNTIL_UNIX_NANOS_FIELD_NUMBER: _ClassVar[int]
    consumer: ConsumerRef
    until_unix_nanos: int
    def __init__(self, consumer: _Optional[_Union[ConsumerRef, _Mapping]] = ..., until_unix_nanos: _Optional[int] = ...) -> None: ...

class PauseConsumerResponse(_message.Message):
    __slots__ = ("info",)
    INFO_FIELD_NUMBER: _ClassVar[int]
    info: ConsumerInfo
    def __init__(self, info: _Optional[_Union[ConsumerInfo, _Mapping]] = ...) -> None: ...

class GetConsumerRequest(_message.Message):
    __slots__ = ("consumer", "stale")
    CONSUMER_FIELD_NUMBER: _ClassVar[int]
    STALE_FIELD_NUMBER: _ClassVar[int]
    consumer: ConsumerRef
    stale: bool
    def __init__(self, consumer: _Optional[_Union[ConsumerRef, _Mapping]] = ..., stale: _Optional[bool] = ...) -> None: ...

class GetConsumerResponse(_message.Message):
    __slots__ = ("info",)
    INFO_FIELD_NUMBER: _ClassVar[int]
    info: ConsumerInfo
    def __init__(self, info: _Optional[_Union[ConsumerInfo, _Mapping]] = ...) -> None: ...

class ListConsumersRequest(_message.Message):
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

class ListConsumersResponse(_message.Message):
    __slots__ = ("consumers", "next_page_token")
    CONSUMERS_FIELD_NUMBER: _ClassVar[int]
    NEXT_PAGE_TOKEN_FIELD_NUMBER: _ClassVar[int]
    consumers: _containers.RepeatedCompositeFieldContainer[ConsumerInfo]
    next_page_token: str
    def __init__(self, consumers: _Optional[_Iterable[_Union[ConsumerInfo, _Mapping]]] = ..., next_page_token: _Optional[str] = ...) -> None: ...

class DeleteConsumerRequest(_message.Message):
    __slots__ = ("consumer", "producer")
    CONSUMER_FIELD_NUMBER: _ClassVar[int]
    PRODUCER_FIELD_NUMBER: _ClassVar[int]
    consumer: ConsumerRef
    producer: _messages_pb2.Producer
    def __init__(self, consumer: _Optional[_Union[ConsumerRef, _Mapping]] = ..., producer: _Optional[_Union[_messages_pb2.Producer, _Mapping]] = ...) -> None: ...

class DeleteConsumerResponse(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class FetchRequest(_message.Message):
    __slots__ = ("consumer", "batch", "wait", "acks", "reader")
    CONSUMER_FIELD_NUMBER: _ClassVar[int]
    BATCH_FIELD_NUMBER: _ClassVar[int]
    WAIT_FIELD_NUMBER: _ClassVar[int]
    ACKS_FIELD_NUMBER: _ClassVar[int]
    READER_FIELD_NUMBER: _ClassVar[int]
    consumer: ConsumerRef
    batch: int
    wait: int
    acks: _containers.RepeatedCompositeFieldContainer[Acknowledgement]
    reader: Reader
    def __init__(self, consumer: _Optional[_Union[ConsumerRef, _Mapping]] = ..., batch: _Optional[int] = ..., wait: _Optional[int] = ..., acks: _Optional[_Iterable[_Union[Acknowledgement, _Mapping]]] = ..., reader: _Optional[_Union[Reader, _Mapping]] = ...) -> None: ...

class FetchResponse(_message.Message):
    __slots__ = ("deliveries",)
    DELIVERIES_FIELD_NUMBER: _ClassVar[int]
    deliveries: _containers.RepeatedCompositeFieldContainer[Delivery]
    def __init__(self, deliveries: _Optional[_Iterable[_Union[Delivery, _Mapping]]] = ...) -> None: ...

class SubscribeRequest(_message.Message):
    __slots__ = ("consumer", "reader", "credit")
    CONSUMER_FIELD_NUMBER: _ClassVar[int]
    READER_FIELD_NUMBER: _ClassVar[int]
    CREDIT_FIELD_NUMBER: _ClassVar[int]
    consumer: ConsumerRef
    reader: Reader
    credit: int
    def __init__(self, consumer: _Optional[_Union[ConsumerRef, _Mapping]] = ..., reader: _Optional[_Union[Reader, _Mapping]] = ..., credit: _Optional[int] = ...) -> None: ...

class SubscribeResponse(_message.Message):
    __slots__ = ("deliveries",)
    DELIVERIES_FIELD_NUMBER: _ClassVar[int]
    deliveries: _containers.RepeatedCompositeFieldContainer[Delivery]
    def __init__(self, deliveries: _Optional[_Iterable[_Union[Delivery, _Mapping]]] = ...) -> None: ...

class AcknowledgeRequest(_message.Message):
    __slots__ = ("consumer", "acks", "reader", "term_reasons")
    class TermReasonsEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: int
        value: str
        def __init__(self, key: _Optional[int] = ..., value: _Optional[str] = ...) -> None: ...
    CONSUMER_FIELD_NUMBER: _ClassVar[int]
    ACKS_FIELD_NUMBER: _ClassVar[int]
    READER_FIELD_NUMBER: _ClassVar[int]
    TERM_REASONS_FIELD_NUMBER: _ClassVar[int]
    consumer: ConsumerRef
    acks: _containers.RepeatedCompositeFieldContainer[Acknowledgement]
    reader: Reader
    term_reasons: _containers.ScalarMap[int, str]
    def __init__(self, consumer: _Optional[_Union[ConsumerRef, _Mapping]] = ..., acks: _Optional[_Iterable[_Union[Acknowledgement, _Mapping]]] = ..., reader: _Optional[_Union[Reader, _Mapping]] = ..., term_reasons: _Optional[_Mapping[int, str]] = ...) -> None: ...

class AcknowledgeResponse(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class WatchConsumerEventsRequest(_message.Message):
    __slots__ = ("consumer", "after")
    CONSUMER_FIELD_NUMBER: _ClassVar[int]
    AFTER_FIELD_NUMBER: _ClassVar[int]
    consumer: ConsumerRef
    after: int
    def __init__(self, consumer: _Optional[_Union[ConsumerRef, _Mapping]] = ..., after: _Optional[int] = ...) -> None: ...

class WatchConsumerEventsResponse(_message.Message):
    __slots__ = ("events", "after")
    EVENTS_FIELD_NUMBER: _ClassVar[int]
    AFTER_FIELD_NUMBER: _ClassVar[int]
    events: _containers.RepeatedCompositeFieldContainer[ConsumerEvent]
    after: int
    def __init__(self, events: _Optional[_Iterable[_Union[ConsumerEvent, _Mapping]]] = ..., after: _Optional[int] = ...) -> None: ...
