#!/bin/sh
# Puts Compose v2 and Buildx from Debian 13 into $DOCKER_CONFIG/cli-plugins, on any Debian.
# The package lists are private, so nothing changes in the system.
set -eu
plugins=${DOCKER_CONFIG:?name a folder for the plug-ins}/cli-plugins
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
mkdir -p "$plugins" lists/partial
echo "deb [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg]" \
    "http://deb.debian.org/debian trixie main" > sources.list

private_apt() {
    apt-get -qq -o "Dir::Etc::SourceList=$work/sources.list" -o Dir::Etc::SourceParts=- \
        -o "Dir::State::Lists=$work/lists" -o "Dir::Cache=$work" -o Dir::State::Status=/dev/null \
        -o Acquire::Languages=none -o "APT::Sandbox::User=$(id -un)" "$@"
}

private_apt update
private_apt download docker-compose docker-buildx
for package in *.deb; do
    dpkg-deb -x "$package" files
done
cp files/usr/libexec/docker/cli-plugins/* "$plugins"
