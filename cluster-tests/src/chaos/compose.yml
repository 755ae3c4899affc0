# The machines of the chaos test, on a network that leads nowhere else. scripts/chaos starts those
# that a layout needs.

x-machine: &machine
  image: ${COMPOSE_PROJECT_NAME}
  # A machine mounts a loop device, and sets firewall rules in its own network namespace.
  cap_add: [SYS_ADMIN, NET_ADMIN]
  device_cgroup_rules: ["b 7:* rmw"]
  devices: [/dev/loop-control]
  security_opt: ["apparmor=unconfined"]
  environment: &sabotage {TALLY_SABOTAGE: "${TALLY_SABOTAGE:-}"}
  volumes: [/disk, "${OUT}:/out"]
  entrypoint: [tally-chaos, agent, --life, "${LIFE}"]

services:
  n1: {<<: *machine, command: [/out/n1.log]}
  n2: {<<: *machine, command: [/out/n2.log]}
  n3: {<<: *machine, command: [/out/n3.log]}
  n4: {<<: *machine, command: [/out/n4.log]}
  n5: {<<: *machine, command: [/out/n5.log]}
  n6: {<<: *machine, command: [/out/n6.log]}
  n7: {<<: *machine, command: [/out/n7.log]}
  workload:
    image: ${COMPOSE_PROJECT_NAME}
    environment: *sabotage
    volumes: ["${OUT}:/out"]
    entrypoint: [tally-chaos, run]

networks:
  default:
    internal: true
