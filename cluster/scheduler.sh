#!/usr/bin/env bash
# Start a scheduler over TLS. It listens on loopback unless --host names another address.
set -euo pipefail

if [[ $# -lt 1 || $1 == -* ]]; then
    echo "Usage: $0 CERTIFICATES [--host ADDRESS] [other options of 'dask scheduler']" >&2
    exit 2
fi
certificates=$1
shift

host=(--host 127.0.0.1)
# Dask refuses --host and --interface together.
if [[ " $*" == *" --interface"* ]]; then host=(); fi

# The dashboard asks for no certificate, so it stays on loopback.
exec "$(dirname "$0")/with-tls.sh" "$certificates" \
    dask scheduler --protocol tls ${host[@]+"${host[@]}"} --dashboard-address 127.0.0.1:8787 "$@"
