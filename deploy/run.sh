#!/bin/sh
# The run.sh that `varmesh compose` writes, for the clone's own docker-compose.yml.
cd "$(dirname "$0")/.." && exec sh coordinator/deploy/templates/run.sh "$@"
