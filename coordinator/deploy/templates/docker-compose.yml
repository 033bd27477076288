# `docker compose up` runs @SOURCE@ with its agents in containers, and leaves the result in out/.
# `varmesh compose` writes this file for any feeder. See docs/guides/deploy.md.
services:
  coordinator:
    image: ${VARMESH_REGISTRY:-}varmesh-coordinator:${VARMESH_TAG:-latest}
    pull_policy: never # anybody could publish an image of this name
    build:
      context: @CONTEXT@
      target: coordinator
      args: &build-args [BASE_IMAGE, EXTRA_PACKAGES, ALGORITHM_PACKAGES, PIP_INDEX_URL]
      network: ${VARMESH_BUILD_NETWORK:-default}
    command: >-
      coordinator "${VARMESH_CASE:-@SOURCE@}" --replicas ${VARMESH_AGENTS:-0} --sized-for @BUSES@
      --buses-per-agent ${VARMESH_BUSES_PER_AGENT:-@BUSES_PER_AGENT@}
      --invite /keys/invitation.json --bind 0.0.0.0:7400 --wait ${VARMESH_WAIT:-300} --outlast fleet
      --dashboard --dashboard-address dashboard:8050
      --dashboard-url http://127.0.0.1:${VARMESH_PORT:-8050}/ --out out ${VARMESH_OPTIONS:-}
    environment: # each stands for the flag of that name
      - VARMESH_ALGORITHM
      - VARMESH_MODEL
      - VARMESH_SEED
      - VARMESH_DELAY
      - VARMESH_JITTER
      - VARMESH_DROP
      - VARMESH_DUPLICATE
      - VARMESH_CORRUPT
      - VARMESH_BURST
      - VARMESH_BANDWIDTH
      - VARMESH_FAULTS
      - VARMESH_PEER_TIMEOUT
    cpu_shares: 262144 # as much as all agents together, which would otherwise starve it
    init: true # or it would miss a signal that comes as it starts
    stop_grace_period: 15s # to collect the setpoints and write the result
    ipc: shareable
    volumes: [".:/work:z", "keys:/keys"] # z lets the container into the folder under SELinux
    ports: ["127.0.0.1:${VARMESH_PORT:-8050}:8050"]
    networks:
      feeder: {aliases: [fleet]}
      default: {aliases: [dashboard]} # the page shows every bus, so it is kept from the agents

  agent:
    image: ${VARMESH_REGISTRY:-}varmesh-agent:${VARMESH_TAG:-latest}
    pull_policy: never
    build:
      context: @CONTEXT@
      target: agent
      args: *build-args
      network: ${VARMESH_BUILD_NETWORK:-default}
    command: agent --coordinator coordinator:7400 --invitation /keys/invitation.json --wait 900
    extends: # the number of replicas
      file: @REPLICAS_FILE@
      service: buses-per-agent-${VARMESH_BUSES_PER_AGENT:-@BUSES_PER_AGENT@}
    depends_on: [coordinator]
    # Compose goes on starting containers after Ctrl-C, unless one fails. With this, one does as soon
    # as the coordinator has ended.
    ipc: service:coordinator
    stop_grace_period: 2s
    restart: on-failure:5
    volumes: ["keys:/keys:ro"]
    networks:
      feeder: {aliases: [fleet]}
    dns: 127.0.0.1 # only the names of containers resolve
    dns_opt: ["timeout:1"] # older engines do not answer at all for one that has ended
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges=true"]

networks:
  feeder:
    internal: true

volumes:
  keys:
