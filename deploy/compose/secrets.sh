#!/bin/sh
# secrets.sh FOLDER              makes the passwords that are missing, and the broker's file of their hashes
# secrets.sh FOLDER show NAME    prints one
# secrets.sh FOLDER renew NAME   replaces one
set -eu
umask 077
cd "$1"
shift

# Each name, and the id of the only user that may read its password.
BROKER_USERS="relaxtrack:10001 simulator:10002 equipment:0 operator:0"
GRAFANA=grafana:472
MOSQUITTO_ID=1883

# Renamed into place, so that a reader or a power cut never meets half a file.
put_in_place() {
    if [ "$(id -u)" = 0 ]; then chown "$2:$2" "$1.new"; fi
    sync "$1.new"
    mv -f "$1.new" "$1"
}

make_missing() {
    for entry in $BROKER_USERS $GRAFANA; do
        name=${entry%:*}
        if [ ! -s "$name" ]; then
            rm -f "$name.new"
            od -An -v -N16 -tx1 /dev/urandom | tr -d ' \n' >"$name.new"
            [ "$(wc -c <"$name.new")" -eq 32 ]
            put_in_place "$name" "${entry#*:}"
            echo "made a password for $name" >&2
        fi
    done
    rm -f mosquitto.new
    for entry in $BROKER_USERS; do
        echo "${entry%:*}:$(cat "${entry%:*}")"
    done >mosquitto.new
    mosquitto_passwd -U mosquitto.new
    put_in_place mosquitto $MOSQUITTO_ID
}

names=$(echo "$BROKER_USERS $GRAFANA" | sed 's/:[0-9]*//g')
asked=
for name in $names; do
    if [ $# = 2 ] && [ "$2" = "$name" ]; then asked=$1; fi
done

if [ $# = 0 ]; then
    make_missing
elif [ "$asked" = show ]; then
    make_missing
    cat "$2" && echo
elif [ "$asked" = renew ]; then
    rm -f "$2"
    make_missing
else
    echo "usage: show NAME or renew NAME, where NAME is one of: $names" >&2
    exit 2
fi
