#!/usr/bin/env bash
# Make a private certificate authority, and a folder of TLS files for each role in a cluster.
set -euo pipefail

if [[ $# -lt 1 || $# -gt 2 || $1 == -* ]]; then
    echo "Usage: $0 FOLDER [DAYS]   (valid for 365 days by default)" >&2
    exit 2
fi
folder=$1
days=${2:-365}
if [[ ! $days =~ ^[1-9][0-9]*$ ]]; then
    echo "DAYS is '$days'. Give a whole number, 1 or more." >&2
    exit 2
fi
if [[ -e $folder && -n $(ls -A "$folder") ]]; then
    echo "$folder is not empty, and a cluster may rely on it. Name a new folder." >&2
    exit 2
fi

umask 077
mkdir -p "$folder"/{authority,scheduler,worker,client}
cd "$folder"
# Wherever the folder is, git must not pick up the keys.
echo '*' > .gitignore

# A configuration of our own, because the system's adds extensions that differ between systems.
cat > authority/openssl.cnf <<'END'
[req]
distinguished_name = name
[name]
[authority]
basicConstraints = critical, CA:TRUE, pathlen:0
keyUsage = critical, keyCertSign
subjectKeyIdentifier = hash
[member]
basicConstraints = critical, CA:FALSE
keyUsage = critical, digitalSignature
# The scheduler and the workers both accept connections and open them.
extendedKeyUsage = serverAuth, clientAuth
authorityKeyIdentifier = keyid
END

quietly() {
    local output
    output=$("$@" 2>&1) || { echo "$output" >&2; return 1; }
}

for role in authority scheduler worker client; do
    openssl ecparam -name prime256v1 -genkey -noout -out "$role/key.pem"
done
openssl req -new -x509 -sha256 -config authority/openssl.cnf -extensions authority \
    -subj "/CN=ckt authority $(openssl rand -hex 4)" -days "$days" \
    -key authority/key.pem -out authority/ca.pem

for role in scheduler worker client; do
    openssl req -new -config authority/openssl.cnf -subj "/CN=ckt $role" -key "$role/key.pem" |
        quietly openssl x509 -req -sha256 -extfile authority/openssl.cnf -extensions member \
            -CA authority/ca.pem -CAkey authority/key.pem -set_serial "0x$(openssl rand -hex 16)" \
            -days "$days" -out "$role/cert.pem"
    cp authority/ca.pem "$role/ca.pem"
done

echo "Made $folder/scheduler, $folder/worker and $folder/client, valid for $days days."
echo "Copy each to the hosts with that role. No host needs $folder/authority: keep it private."
