# `docker compose up` runs @SOURCE@ with one container per bus, and leaves the result in out/.
# `varmesh compose` writes this file for any feeder. See docs/deployment.md.
services:
  coordinator:
    image: varmesh-coordinator:${VARMESH_TAG:-latest}
    build:
      context: @CONTEXT@
      target: coordinator
      args: &build-args [BASE_IMAGE, EXTRA_PACKAGES, PIP_INDEX_URL]
      network: ${VARMESH_BUILD_NETWORK:-default}
    command: >-
      coordinator "${VARMESH_CASE:-@SOURCE@}" --replicas ${VARMESH_AGENTS:-@AGENTS@}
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
      - VARMESH_FAULTS
      - VARMESH_PEER_TIMEOUT
    cpu_shares: 262144 # as much as all agents together, which would otherwise starve it
    volumes: [".:/work", "keys:/keys"]
    ports: ["127.0.0.1:${VARMESH_PORT:-8050}:8050"]
    networks:
      feeder: {aliases: [fleet]}
      default: {aliases: [dashboard]} # the page shows every bus, so it is kept from the agents

  agent:
    image: varmesh-agent:${VARMESH_TAG:-latest}
    build:
      context: @CONTEXT@
      target: agent
      args: *build-args
      network: ${VARMESH_BUILD_NETWORK:-default}
    command: agent --coordinator coordinator:7400 --invitation /keys/invitation.json --wait 900
    deploy:
      replicas: ${VARMESH_AGENTS:-@AGENTS@} # one per bus, the substation included
    depends_on: [coordinator]
    restart: on-failure:5
    volumes: ["keys:/keys:ro"]
    networks:
      feeder: {aliases: [fleet]}
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges=true"]

networks:
  feeder:
    internal: true

volumes:
  keys:
