#!/bin/sh
# Runs in Compose's NATS container.
#   nats.sh serve          starts NATS on nats.conf, with an account for each added channel
#   nats.sh add CHANNEL    gives a channel an account, restarts NATS, and prints its URL
set -eu
template=$(dirname "$0")/nats.conf
data=${NATS_DATA:-/data}
. "${NATS_SECRETS:-/secrets}/nats.sh"
umask 077
# Holds a file for each added channel, with its password.
mkdir -p "$data/channels"

fail() {
  echo "$1" >&2
  exit 1
}

write_settings() {
  for file in "$data"/channels/*; do
    [ -f "$file" ] || continue
    channel=${file##*/}
    sed -n '/^  WEB {/,/^  }/p' "$template" |
      sed "s/user: web/user: \"web\"/; s/web/$channel/g; s/^  WEB/  CHANNEL_$channel/; s/\$NATS_WEB_PASSWORD/$(cat "$file")/"
  done >"$data/accounts.conf"
  {
    sed "/^accounts {/r $data/accounts.conf" "$template"
    if [ "$WEB_IS_OPEN" = true ]; then echo "no_auth_user: web"; fi
  } >"$data/nats.conf"
}

# Adding a channel restarts NATS, because a reload leaves the new account without its JetStream imports on NATS 2.9.
serve() {
  trap 'rm -f "$data/restart"; kill "$!"; wait; exit' TERM INT
  touch "$data/restart"
  while [ -f "$data/restart" ]; do
    rm -f "$data"/*.ports "$data/restart"
    write_settings
    nats-server -c "$data/nats.conf" --pid "$data/nats.pid" --ports_file_dir "$data" &
    wait "$!" || [ -f "$data/restart" ]
  done
}

restart() {
  touch "$data/restart"
  kill "$(cat "$data/nats.pid")"
  for _ in $(seq 600); do
    # NATS writes this file once it listens.
    if [ ! -f "$data/restart" ] && ls "$data"/*.ports >/dev/null 2>&1; then return; fi
    sleep 0.1
  done
  fail "NATS did not start again. See: docker compose logs nats"
}

add_channel() {
  case $1 in
    "" | *[!a-z0-9_-]*) fail "\"$1\" is not a channel name. Use one word of a-z, 0-9, _ and -." ;;
    system) fail "The channel \"system\" writes to every chat, so no integration may have it. Choose another name." ;;
  esac
  if grep -Eq "user: \"?$1\"?(,|\$)" "$template"; then
    fail "nats.conf has a user \"$1\" already. Use that one, or choose another name."
  fi
  password=$data/channels/$1
  if [ ! -s "$password" ]; then
    echo "k$(od -An -N20 -tx1 /dev/urandom | tr -d ' \n')" >"$password"
    restart
  fi
  echo "KRILL_NATS_URL=nats://$1:$(cat "$password")@127.0.0.1:4222"
}

case ${1:-} in
  serve) serve ;;
  add) add_channel "${2:-}" ;;
  *) fail "Usage: nats.sh add CHANNEL" ;;
esac
