# Two clusters, for one machine: they have no TLS and no tokens, and are published on loopback only.
# `deploy/up linked` builds the image and starts them. East is at 127.0.0.1:7420 and has the link
# `west`. West is at 127.0.0.1:7430 and has the link `east`.

x-node: &node
  image: ${TALLY_IMAGE:-tallystream}
  restart: on-failure
  read_only: true
  cap_drop: [ALL]

x-east: &east
  TALLY_CLUSTER_NAME: east
  TALLY_PEERS: 1=east-1:7521,2=east-2:7521,3=east-3:7521
  TALLY_PEER_LISTEN: 0.0.0.0:7521
  TALLY_NATS_LISTEN: 0.0.0.0:4222
  TALLY_HTTP_API: "true"
  TALLY_INSECURE: "true"

x-west: &west
  TALLY_CLUSTER_NAME: west
  TALLY_PEERS: 1=west-1:7521,2=west-2:7521,3=west-3:7521
  TALLY_PEER_LISTEN: 0.0.0.0:7521
  TALLY_NATS_LISTEN: 0.0.0.0:4222
  TALLY_HTTP_API: "true"
  TALLY_INSECURE: "true"

services:
  east-1:
    <<: *node
    environment: {<<: *east, TALLY_ID: "1", TALLY_NATS_ADVERTISE: "127.0.0.1:4222"}
    ports: ["127.0.0.1:7420:7420", "127.0.0.1:7620:7620", "127.0.0.1:4222:4222"]
    volumes: ["east-1:/data"]
  east-2:
    <<: *node
    environment: {<<: *east, TALLY_ID: "2", TALLY_NATS_ADVERTISE: "127.0.0.1:4223"}
    ports: ["127.0.0.1:7421:7420", "127.0.0.1:7621:7620", "127.0.0.1:4223:4222"]
    volumes: ["east-2:/data"]
  east-3:
    <<: *node
    environment: {<<: *east, TALLY_ID: "3", TALLY_NATS_ADVERTISE: "127.0.0.1:4224"}
    ports: ["127.0.0.1:7422:7420", "127.0.0.1:7622:7620", "127.0.0.1:4224:4222"]
    volumes: ["east-3:/data"]
  west-1:
    <<: *node
    environment: {<<: *west, TALLY_ID: "1", TALLY_NATS_ADVERTISE: "127.0.0.1:4232"}
    ports: ["127.0.0.1:7430:7420", "127.0.0.1:7630:7620", "127.0.0.1:4232:4222"]
    volumes: ["west-1:/data"]
  west-2:
    <<: *node
    environment: {<<: *west, TALLY_ID: "2", TALLY_NATS_ADVERTISE: "127.0.0.1:4233"}
    ports: ["127.0.0.1:7431:7420", "127.0.0.1:7631:7620", "127.0.0.1:4233:4222"]
    volumes: ["west-2:/data"]
  west-3:
    <<: *node
    environment: {<<: *west, TALLY_ID: "3", TALLY_NATS_ADVERTISE: "127.0.0.1:4234"}
    ports: ["127.0.0.1:7432:7420", "127.0.0.1:7632:7620", "127.0.0.1:4234:4222"]
    volumes: ["west-3:/data"]
  # These two create the links, and then exit.
  link-east:
    <<: *node
    command: [link, add, west, --to, "west-1:7420,west-2:7420,west-3:7420"]
    environment: {TALLY_SERVER: "east-1:7420,east-2:7420,east-3:7420", TALLY_TIMEOUT: 60s}
    healthcheck: {disable: true}
    depends_on: [east-1, east-2, east-3]
  link-west:
    <<: *node
    command: [link, add, east, --to, "east-1:7420,east-2:7420,east-3:7420"]
    environment: {TALLY_SERVER: "west-1:7420,west-2:7420,west-3:7420", TALLY_TIMEOUT: 60s}
    healthcheck: {disable: true}
    depends_on: [west-1, west-2, west-3]

volumes:
  east-1:
  east-2:
  east-3:
  west-1:
  west-2:
  west-3:
