#!/bin/sh
# Runs a command as the owner of the working folder, so that results in a mounted folder belong to
# the user who mounted it.
export HOME=/tmp
if [ "$(id -u)" = 0 ]; then
    exec setpriv --reuid "$(stat -c %u .)" --regid "$(stat -c %g .)" --clear-groups "$@"
fi
exec "$@"
