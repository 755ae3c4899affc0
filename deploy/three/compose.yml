# Three nodes, for one machine: they have no TLS and no tokens, and are published on loopback only.
# `deploy/up` builds the image and starts them. The dashboard is at http://127.0.0.1:7620.

x-node: &node
  image: ${TALLY_IMAGE:-tallystream}
  restart: on-failure
  read_only: true
  cap_drop: [ALL]

x-settings: &settings
  TALLY_CLUSTER_NAME: tally
  TALLY_PEERS: 1=node-1:7521,2=node-2:7521,3=node-3:7521
  TALLY_PEER_LISTEN: 0.0.0.0:7521
  TALLY_NATS_LISTEN: 0.0.0.0:4222
  TALLY_HTTP_API: "true"
  TALLY_INSECURE: "true"

services:
  node-1:
    <<: *node
    environment: {<<: *settings, TALLY_ID: "1", TALLY_NATS_ADVERTISE: "127.0.0.1:4222"}
    ports: ["127.0.0.1:7420:7420", "127.0.0.1:7620:7620", "127.0.0.1:4222:4222"]
    volumes: ["node-1:/data"]
  node-2:
    <<: *node
    environment: {<<: *settings, TALLY_ID: "2", TALLY_NATS_ADVERTISE: "127.0.0.1:4223"}
    ports: ["127.0.0.1:7421:7420", "127.0.0.1:7621:7620", "127.0.0.1:4223:4222"]
    volumes: ["node-2:/data"]
  node-3:
    <<: *node
    environment: {<<: *settings, TALLY_ID: "3", TALLY_NATS_ADVERTISE: "127.0.0.1:4224"}
    ports: ["127.0.0.1:7422:7420", "127.0.0.1:7622:7620", "127.0.0.1:4224:4222"]
    volumes: ["node-3:/data"]

volumes:
  node-1:
  node-2:
  node-3:
