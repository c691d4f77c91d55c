#!/bin/sh
# The image's `krill`. Under Compose it first reads the passwords that the service `setup` wrote.
if [ "${1:-}" != compose-setup ] && [ -f /data/brokers/services.sh ]; then . /data/brokers/services.sh; fi
exec node /app/dist/krill.js "$@"
