#!/bin/sh
# Runs the docker-compose.yml of the working folder, removes its containers, and exits with the
# verdict as `varmesh run` does. Any arguments are for `up`. COMPOSE chooses the program.
if [ -z "${COMPOSE:-}" ]; then
    COMPOSE=docker-compose
    docker compose version > /dev/null 2>&1 && COMPOSE="docker compose"
fi

code=1
trap 'code=130' INT TERM HUP
$COMPOSE down --volumes --timeout 1 > /dev/null 2>&1 # an earlier run's verdict must not count
[ "$code" = 130 ] || $COMPOSE up "$@"
coordinator=$($COMPOSE ps --all -q coordinator)
if [ -n "$coordinator" ] && [ "$code" != 130 ]; then
    state=$(docker inspect --format '{{.State.Status}} {{.State.ExitCode}}' "$coordinator")
    case $state in
        "exited "*) code=${state#exited } ;;
    esac
fi
said=$($COMPOSE down --volumes 2>&1) || echo "$said" | tail -n 3 >&2
exit "$code"
