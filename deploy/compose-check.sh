#!/bin/sh
# Runs the committed docker-compose.yml at full size, and fails unless it ends by itself, verified.
# VARMESH_BUSES_PER_AGENT applies.
# It leaves out/ and the two images, and removes its containers, networks and volume.
set -eu
cd "$(dirname "$0")/.."

LIMIT_S=${VARMESH_CHECK_LIMIT_S:-1200}
export COMPOSE_PROJECT_NAME=${VARMESH_CHECK_PROJECT:-varmesh-check}
ours=label=com.docker.compose.project=$COMPOSE_PROJECT_NAME

fail() {
    echo "compose-check: $*" >&2
    exit 1
}

docker info > /dev/null 2>&1 || fail "no Docker engine answers; \`docker info\` says why."
if docker compose version > /dev/null 2>&1; then
    compose="docker compose"
elif command -v docker-compose > /dev/null; then
    compose=docker-compose
else
    fail "neither \`docker compose\` nor \`docker-compose\` is installed."
fi

containers() {
    docker ps --all --quiet --filter "$ours" "$@"
}

remove_containers() {
    said=$($compose down --volumes --remove-orphans --timeout 1 2>&1) && return
    [ -z "$(containers)" ] || fail "could not clean up: $said"
    # After many containers have ended at once, Engine 20.10 can miscount a network's members.
    for kind in volume network; do
        for name in $(docker "$kind" ls --format '{{.Name}}' --filter "$ours"); do
            docker "$kind" rm "$name" > /dev/null ||
                echo "compose-check: the unused $kind $name is left; restart Docker to remove it." >&2
        done
    done
}

# Zero where the system does not tell.
free_mib() {
    awk '/^MemAvailable:/ { print int($2 / 1024) }' /proc/meminfo 2> /dev/null || echo 0
}

clean_up() {
    if [ -n "$up_pid" ]; then
        kill -KILL "$up_pid" 2> /dev/null || true
    fi
    remove_containers
}

began_s=$(date +%s)
BASE_IMAGE=${BASE_IMAGE:-$(sh deploy/base-image.sh)}
export BASE_IMAGE
$compose build
built_s=$(date +%s)

up_pid=
trap clean_up EXIT
trap 'exit 130' INT TERM HUP
remove_containers # of a check that was killed
rm -f out/result.json

before_mib=$(free_mib)
least_mib=$before_mib
started_s=$(date +%s)
$compose up --no-build &
up_pid=$!
while kill -0 "$up_pid" 2> /dev/null; do
    [ $(($(date +%s) - started_s)) -lt "$LIMIT_S" ] || fail "the run took over $LIMIT_S s."
    now_mib=$(free_mib)
    least_mib=$((now_mib < least_mib ? now_mib : least_mib))
    sleep 1
done
ended_pid=$up_pid up_pid=
wait "$ended_pid" || fail "\`$compose up\` failed."
ended_s=$(date +%s)

count=$(($(containers | wc -l)))
clean=$(($(containers --filter status=exited --filter exited=0 | wc -l)))
[ "$clean" = "$count" ] || fail "only $clean of $count containers ended with code 0."
[ -f out/result.json ] || fail "there is no out/result.json."
"${PYTHON:-python3}" -c '
import json, sys
result = json.load(open("out/result.json", encoding="utf-8"))
agents, buses_per_agent = int(sys.argv[1]) - 1, int(sys.argv[2])
sys.exit(not result["verified"] or agents != -(-len(result["buses"]) // buses_per_agent))
' "$count" "${VARMESH_BUSES_PER_AGENT:-1}" ||
    fail "out/result.json is not a verified run with the right number of containers."

trap - EXIT
remove_containers
echo "compose-check: verified with $count containers on $BASE_IMAGE," \
    "under Compose $($compose version --short)."
echo "Build $((built_s - began_s)) s, run $((ended_s - started_s)) s," \
    "clean-up $(($(date +%s) - ended_s)) s."
if [ "$before_mib" != 0 ]; then
    echo "The machine's free memory fell by up to $((before_mib - least_mib)) MiB."
fi
