#!/usr/bin/env bash
# Prints the name of a base image for the Dockerfile. That is the official one if the engine has it
# or can pull it. Otherwise it is made here, once, from Debian's packages, which needs root.
set -euo pipefail

root=$(cd "$(dirname "$0")/.." && pwd)
official=$(sed -n 's/^ARG BASE_IMAGE=//p' "$root/Dockerfile")
suite=${DEBIAN_SUITE:-bookworm}
local_image=varmesh-base:$suite

have() { docker image inspect "$1" >/dev/null 2>&1; }

for image in "$official" "$local_image"; do
    if have "$image"; then
        echo "$image"
        exit
    fi
done
if timeout 300 docker pull --quiet "$official" >&2; then
    echo "$official"
    exit
fi
if [[ $(id -u) != 0 ]] || ! command -v debootstrap >/dev/null; then
    echo "$official cannot be pulled, and making a base needs root and debootstrap." >&2
    exit 1
fi

echo "Making $local_image with debootstrap." >&2
work=$(mktemp -d)
trap 'rm -rf --one-file-system "$work"' EXIT
tree=$work/tree
if ! debootstrap --variant=minbase --include=python3-venv,ca-certificates \
    "$suite" "$tree" ${DEBIAN_MIRROR:+"$DEBIAN_MIRROR"} >"$work/log" 2>&1; then
    tail "$work/log" >&2
    exit 1
fi
rm -rf "$tree"/var/cache/apt/archives/*.deb "$tree"/var/lib/apt/lists/* "$tree"/usr/share/{doc,man}
# A network that blocks registries often has its own certificate authority, which pip must trust.
bundle=/etc/ssl/certs/ca-certificates.crt
cp "${SSL_CERT_FILE:-$bundle}" "$tree$bundle"
tar -C "$tree" -c . | docker import --change "ENV PIP_CERT=$bundle" - "$local_image" >&2
echo "$local_image"
