#!/bin/sh
# Installs, with apt, the package of each program that is missing.
# Usage: scripts/require.sh PROGRAM=PACKAGE...
set -eu

packages=
for pair; do
    PATH=$PATH:/usr/sbin command -v "${pair%%=*}" >/dev/null || packages="$packages ${pair#*=}"
done
[ -n "$packages" ] || exit 0

if ! command -v apt-get >/dev/null; then
    echo "Install these with your package manager, then try again:$packages" >&2
    exit 1
fi
sudo=
[ "$(id -u)" = 0 ] || sudo=sudo
echo "Installing$packages" >&2
$sudo apt-get update -qq
$sudo env DEBIAN_FRONTEND=noninteractive apt-get install -qq --yes --no-install-recommends $packages >/dev/null
