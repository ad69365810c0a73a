#!/usr/bin/env bash
# A cluster of three brokers on this machine, with no Docker. Ctrl-C stops it. See docs/cluster.md.
#
#   deploy/cluster/start.sh [DATA_DIR]
#
# BODYBUS_CLUSTER_PORTS and BODYBUS_CLUSTER_ROUTE_PORTS each take three other ports, with spaces between.
set -euo pipefail

data_dir=${1:-${BODYBUS_DATA_DIR:-bodybus-data}}
read -ra ports <<<"${BODYBUS_CLUSTER_PORTS:-1883 1884 1885}"
read -ra route_ports <<<"${BODYBUS_CLUSTER_ROUTE_PORTS:-6222 6223 6224}"

if ((${#ports[@]} != 3 || ${#route_ports[@]} != 3)); then
    echo "BODYBUS_CLUSTER_PORTS and BODYBUS_CLUSTER_ROUTE_PORTS must each hold three ports" >&2
    exit 2
fi
if ! command -v bodybus >/dev/null; then
    echo "bodybus is not on the PATH: activate the environment that it is installed in" >&2
    exit 2
fi

routes=$(printf '127.0.0.1:%s,' "${route_ports[@]}")
members=()

stop() {
    kill $(jobs -p) 2>/dev/null || true
    wait
    exit 0
}
trap stop INT TERM HUP

for at in 0 1 2; do
    bodybus broker --data-dir "$data_dir" --member "member-$((at + 1))" --host 127.0.0.1 \
        --port "${ports[at]}" --cluster-port "${route_ports[at]}" --routes "${routes%,}" &
    members+=($!)
    echo "member-$((at + 1)) is process $!"
done
urls=$(printf 'mqtt://127.0.0.1:%s,' "${ports[@]}")
echo "Give the other parts: --data-dir $data_dir --broker ${urls%,}"

# A member that dies leaves the others running, so that failover can be tried by killing one.
status=0
for member in "${members[@]}"; do
    wait "$member" || status=$?
done
exit "$status"
