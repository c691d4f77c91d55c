# Lets bubblewrap run in the containers that start child processes, for `isolation.enabled`:
#
#   docker compose -f docker-compose.yml -f deploy/compose.sandbox.yml up
#
# The trade: Docker's system-call filter and its masks over /proc are lifted for these containers, so the services
# themselves meet more of the host's kernel. In return each tool, hook and MCP server gets a sandbox of its own.
# It needs Compose 2 or later; version 1 does not know `systempaths`. On a host with AppArmor, add apparmor=unconfined.
# docs/security.md says more.

x-sandbox: &sandbox
  security_opt:
    - seccomp=unconfined
    - systempaths=unconfined

services:
  turn-worker: *sandbox
  tool-executor: *sandbox
  subturn: *sandbox
