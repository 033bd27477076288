# `docker stack deploy -c stack.yml varmesh` runs @SOURCE@ on a swarm, with its agents as tasks.
# Deploy it on the manager that holds this folder. See docs/guides/deploy.md.
# A swarm always tries to pull an image. No registry can have a name that ends in .invalid.
version: "3.8"

services:
  coordinator:
    image: ${VARMESH_REGISTRY:-varmesh.invalid/}varmesh-coordinator:${VARMESH_TAG:-latest}
    command: >-
      coordinator @SOURCE@ --key /run/secrets/coordinator-key --bind 0.0.0.0:7400
      --buses-per-agent ${VARMESH_BUSES_PER_AGENT:-@BUSES_PER_AGENT@}
      --wait ${VARMESH_WAIT:-300} --out out ${VARMESH_OPTIONS:-}
    secrets: [coordinator-key]
    volumes: [".:/work"]
    networks: [feeder]
    deploy:
      endpoint_mode: dnsrr # no load balancer, so the coordinator sees each agent's own address
      placement: {constraints: [node.role == manager]}
      restart_policy: {condition: none}

  agent:
    image: ${VARMESH_REGISTRY:-varmesh.invalid/}varmesh-agent:${VARMESH_TAG:-latest}
    command: agent --coordinator coordinator:7400 --invitation /run/secrets/invitation --wait 300
    hostname: "agent-{{.Task.Slot}}" # kept by a task's replacement, which so gets its bus back
    secrets: [invitation]
    networks: [feeder]
    read_only: true
    cap_drop: [ALL]
    deploy:
      replicas: ${VARMESH_AGENTS:-@AGENTS@}
      endpoint_mode: dnsrr
      restart_policy: {condition: on-failure, delay: 1s, max_attempts: 5}

networks:
  feeder:
    driver: overlay
    internal: true
    # An overlay's default subnet has too few addresses for a large feeder.
    ipam: {config: [{subnet: "${VARMESH_SUBNET:-10.74.0.0/16}"}]}

secrets:
  coordinator-key: {file: keys/coordinator-key.json}
  invitation: {file: keys/invitation.json}
