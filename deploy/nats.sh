#!/bin/sh
# Runs in Compose's NATS container.
#   nats.sh serve          starts NATS on nats.conf, with an account for each added channel
#   nats.sh add CHANNEL    gives a channel an account, and prints its URL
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

add_channel() {
  case $1 in
    "" | *[!a-z0-9_-]*) fail "\"$1\" is not a channel name. Use one word of a-z, 0-9, _ and -." ;;
    system) fail "The channel \"system\" writes to every chat, so no integration may have it. Choose another name." ;;
  esac
  if grep -Eq "user: \"?$1\"?(,|\$)" "$template"; then
    fail "nats.conf has a user \"$1\" already. Use that one, or choose another name."
  fi
  password=$data/channels/$1
  [ -s "$password" ] || echo "k$(od -An -N20 -tx1 /dev/urandom | tr -d ' \n')" >"$password"
  write_settings
  kill -HUP "$(cat "$data/nats.pid")"
  echo "KRILL_NATS_URL=nats://$1:$(cat "$password")@127.0.0.1:4222"
}

case ${1:-} in
  serve) write_settings && exec nats-server -c "$data/nats.conf" --pid "$data/nats.pid" ;;
  add) add_channel "${2:-}" ;;
  *) fail "Usage: nats.sh add CHANNEL" ;;
esac
