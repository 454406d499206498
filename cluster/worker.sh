#!/usr/bin/env bash
# Start workers over TLS. They listen on the address through which they reach the scheduler.
set -euo pipefail

if [[ $# -lt 2 || $1 == -* || $2 != tls://* ]]; then
    echo "Usage: $0 CERTIFICATES tls://SCHEDULER:8786 [options of 'dask worker']" >&2
    exit 2
fi
certificates=$1
scheduler=$2
shift 2

# Left to itself, a worker listens on every interface.
host=()
if [[ ! " $*" =~ \ --(host|interface|listen-address)[\ =] ]]; then
    address=$(python3 - "$scheduler" <<'END'
import socket, sys, urllib.parse

try:
    name = urllib.parse.urlsplit(sys.argv[1]).hostname
    family, kind, *_, place = min(socket.getaddrinfo(name, 8786, type=socket.SOCK_DGRAM))
    with socket.socket(family, kind) as route:
        route.connect(place)  # picks the route and sends nothing
        own = route.getsockname()[0]
except (OSError, ValueError) as error:
    sys.exit(f"There is no route to {sys.argv[1]}: {error}. Check the name, or give --host.")
print(f"[{own}]" if ":" in own else own)
END
    )
    host=(--host "$address")
fi

# A worker serves HTTP, without asking for a certificate, even with no dashboard.
exec "$(dirname "$0")/with-tls.sh" "$certificates" \
    dask worker "$scheduler" ${host[@]+"${host[@]}"} \
    --no-dashboard --dashboard-address 127.0.0.1:0 "$@"
