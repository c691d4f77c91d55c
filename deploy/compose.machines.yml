# Lets services on other machines reach this one's Redis and NATS. docs/deployment.md has the steps.
# Traffic is not encrypted, so PRIVATE_ADDRESS must be on a network that you trust.

services:
  redis:
    ports: ["${PRIVATE_ADDRESS:?set it in .env to this machine's private IP address}:6379:6379"]
    environment:
      REDISCLI_AUTH: ${REDIS_PASSWORD:?set it in .env, since the other machines need it}

  nats:
    ports: ["${PRIVATE_ADDRESS}:4222:4222"]
    environment:
      NATS_PASSWORD: ${NATS_PASSWORD:?set it in .env, since the other machines need it}
      NATS_WEB_PASSWORD: ${NATS_WEB_PASSWORD:?set it in .env, or the whole network could use the channel web}
