#!/bin/sh
# Prints the name of a base image for the Dockerfile. That is the official one if the engine has it
# or can pull it. Otherwise it is made here, once, from this machine's Python.
# VARMESH_NO_PULL=1 spares the attempt to pull, where no registry is in reach.
set -eu
cd "$(dirname "$0")/.."

official=$(sed -n 's/^ARG BASE_IMAGE=//p' Dockerfile)
homemade=varmesh-base:local

for image in "$official" "$homemade"; do
    if docker image inspect "$image" > /dev/null 2>&1; then
        echo "$image"
        exit
    fi
done
if [ -z "${VARMESH_NO_PULL:-}" ] && docker pull --quiet "$official" >&2; then
    echo "$official"
    exit
fi

echo "Making $homemade from this machine's Python, in place of $official." >&2
archive=$(mktemp)
trap 'rm -f "$archive"' EXIT
"${PYTHON:-python3}" deploy/local_base.py > "$archive"
docker import --change "ENV PIP_CERT=/etc/ssl/certs/ca-certificates.crt" "$archive" "$homemade" >&2
echo "$homemade"
