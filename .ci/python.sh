#!/bin/sh
# Prints the path of a Python of version $1, such as 3.13: one that is here, or else conda-forge's.
set -eu
fetched=$PWD/.venv/python$1
for python in "python$1" python3 "${PYENV_ROOT:-$HOME/.pyenv}/versions/$1".*/bin/python \
    "$fetched/bin/python"; do
    "$python" -c "import ensurepip, sys
assert '%d.%d' % sys.version_info[:2] == '$1'
print(sys.executable)" 2> /dev/null && exit
done
if ! command -v micromamba > /dev/null; then
    echo "Python $1 is needed: install it with its venv module, or install micromamba." >&2
    exit 1
fi
micromamba create --quiet --yes --prefix "$fetched" --channel conda-forge "python=$1" >&2
echo "$fetched/bin/python"
