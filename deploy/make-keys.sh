#!/bin/sh
# Make the secrets of compose.yaml, each in the volume of those who need it. What exists is kept.
set -eu
data=$1 issuer=$2 api=$3
umask 077

walkaway keys --json "$data/worker"

# Under its setting's name, for WALKAWAY_SECRETS_DIR. The dashboard needs this key and no other.
if [ ! -s "$data/vault/WALKAWAY_VAULT_KEYS" ]; then
    cp "$data/worker/vault.key" "$data/vault/WALKAWAY_VAULT_KEYS"
fi

if [ ! -s "$data/dashboard/password" ]; then
    python -c 'import secrets; print(secrets.token_urlsafe(18))' >"$data/dashboard/password"
fi

if [ ! -e "$data/issuer/policy.toml" ]; then
    walkaway issuer init --dir "$data/issuer" --url "$issuer" --resource "$api" \
        --client-key "$data/worker/client.pub.json"
fi
