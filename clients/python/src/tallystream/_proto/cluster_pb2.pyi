from google.protobuf.internal import containers as _containers
from google.protobuf.internal import enum_type_wrapper as _enum_type_wrapper
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class MemberState(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    MEMBER_STATE_UNSPECIFIED: _ClassVar[MemberState]
    MEMBER_STATE_JOINING: _ClassVar[MemberState]
    MEMBER_STATE_ACTIVE: _ClassVar[MemberState]
    MEMBER_STATE_LEAVING: _ClassVar[MemberState]
MEMBER_STATE_UNSPECIFIED: MemberState
MEMBER_STATE_JOINING: MemberState
MEMBER_STATE_ACTIVE: MemberState
MEMBER_STATE_LEAVING: MemberState

class GetNodeRequest(_message.Message):
    __slots__ = ("current",)
    CURRENT_FIELD_NUMBER: _ClassVar[int]
    current: bool
    def __init__(self, current: _Optional[bool] = ...) -> None: ...

class GetNodeResponse(_message.Message):
    __slots__ = ("id", "cluster_name", "version", "metadata_leader", "members", "moving_streams", "rebalancing", "level", "supported_level")
    ID_FIELD_NUMBER: _ClassVar[int]
    CLUSTER_NAME_FIELD_NUMBER: _ClassVar[int]
    VERSION_FIELD_NUMBER: _ClassVar[int]
    METADATA_LEADER_FIELD_NUMBER: _ClassVar[int]
    MEMBERS_FIELD_NUMBER: _ClassVar[int]
    MOVING_STREAMS_FIELD_NUMBER: _ClassVar[int]
    REBALANCING_FIELD_NUMBER: _ClassVar[int]
    LEVEL_FIELD_NUMBER: _ClassVar[int]
    SUPPORTED_LEVEL_FIELD_NUMBER: _ClassVar[int]
    id: int
    cluster_name: str
    version: str
    metadata_leader: int
    members: _containers.RepeatedCompositeFieldContainer[Member]
    moving_streams: int
    rebalancing: bool
    level: int
    supported_level: int
    def __init__(self, id: _Optional[int] = ..., cluster_name: _Optional[str] = ..., version: _Optional[str] = ..., metadata_leader: _Optional[int] = ..., members: _Optional[_Iterable[_Union[Member, _Mapping]]] = ..., moving_streams: _Optional[int] = ..., rebalancing: _Optional[bool] = ..., level: _Optional[int] = ..., supported_level: _Optional[int] = ...) -> None: ...

class Member(_message.Message):
    __slots__ = ("id", "peer_address", "online", "state", "replicas", "version", "supported_level", "is_learner")
    ID_FIELD_NUMBER: _ClassVar[int]
    PEER_ADDRESS_FIELD_NUMBER: _ClassVar[int]
    ONLINE_FIELD_NUMBER: _ClassVar[int]
    STATE_FIELD_NUMBER: _ClassVar[int]
    REPLICAS_FIELD_NUMBER: _ClassVar[int]
    VERSION_FIELD_NUMBER: _ClassVar[int]
    SUPPORTED_LEVEL_FIELD_NUMBER: _ClassVar[int]
    IS_LEARNER_FIELD_NUMBER: _ClassVar[int]
    id: int
    peer_address: str
    online: bool
    state: MemberState
    replicas: int
    version: str
    supported_level: int
    is_learner: bool
    def __init__(self, id: _Optional[int] = ..., peer_address: _Optional[str] = ..., online: _Optional[bool] = ..., state: _Optional[_Union[MemberState, str]] = ..., replicas: _Optional[int] = ..., version: _Optional[str] = ..., supported_level: _Optional[int] = ..., is_learner: _Optional[bool] = ...) -> None: ...

class AddNodeRequest(_message.Message):
    __slots__ = ("id", "peer_address")
    ID_FIELD_NUMBER: _ClassVar[int]
    PEER_ADDRESS_FIELD_NUMBER: _ClassVar[int]
    id: int
    peer_address: str
    def __init__(self, id: _Optional[int] = ..., peer_address: _Optional[str] = ...) -> None: ...

class AddNodeResponse(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class RemoveNodeRequest(_message.Message):
    __slots__ = ("id",)
    ID_FIELD_NUMBER: _ClassVar[int]
    id: int
    def __init__(self, id: _Optional[int] = ...) -> None: ...

class RemoveNodeResponse(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class UpgradeClusterRequest(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class UpgradeClusterResponse(_message.Message):
    __slots__ = ("level", "previous_level")
    LEVEL_FIELD_NUMBER: _ClassVar[int]
    PREVIOUS_LEVEL_FIELD_NUMBER: _ClassVar[int]
    level: int
    previous_level: int
    def __init__(self, level: _Optional[int] = ..., previous_level: _Optional[int] = ...) -> None: ...
