#!/bin/sh
# node.sh scheduler|worker [OPTIONS]: Dask's own command, over TLS alone if HMIRT_TLS is set.
# It listens only where the options say, and its web server on loopback unless they say otherwise.
set -eu
role=${1:?give scheduler or worker}
shift
case " $* " in
*" --host"[\ =][!\ -]* | *" --interface"[\ =][!\ -]*) ;;
*) echo "Give --host or --interface: Dask would listen on every network." >&2 && exit 2 ;;
esac
if [ -n "${HMIRT_TLS:-}" ]; then
    export DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION=True
    export DASK_DISTRIBUTED__COMM__DEFAULT_SCHEME=tls
    set -- --protocol tls --tls-ca-file "$HMIRT_TLS/ca.pem" \
        --tls-cert "$HMIRT_TLS/cert.pem" --tls-key "$HMIRT_TLS/key.pem" "$@"
fi
case $role in
scheduler) exec dask scheduler --dashboard-address 127.0.0.1:8787 "$@" ;;
*) exec dask "$role" --no-dashboard --dashboard-address 127.0.0.1:0 "$@" ;;
esac
