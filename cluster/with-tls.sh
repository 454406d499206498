#!/usr/bin/env bash
# Run a command with Dask set to require TLS, using one folder from make-certificates.sh.
set -euo pipefail

if [[ $# -lt 2 || $1 == -* ]]; then
    echo "Usage: $0 CERTIFICATES COMMAND [ARGUMENT...]" >&2
    exit 2
fi
for file in ca.pem cert.pem key.pem; do
    if [[ ! -r $1/$file ]]; then
        echo "Cannot read $1/$file. Give the scheduler, worker or client folder" \
            "from make-certificates.sh, as the user who owns it." >&2
        exit 2
    fi
done
folder=$(CDPATH='' cd "$1" && pwd)
shift

export DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION=True
export DASK_DISTRIBUTED__COMM__DEFAULT_SCHEME=tls
export DASK_DISTRIBUTED__COMM__TLS__CA_FILE=$folder/ca.pem
# One process can have several roles: a worker is also a client when a task starts a fit.
for role in SCHEDULER WORKER CLIENT; do
    export "DASK_DISTRIBUTED__COMM__TLS__${role}__CERT=$folder/cert.pem"
    export "DASK_DISTRIBUTED__COMM__TLS__${role}__KEY=$folder/key.pem"
done
exec "$@"
