# docker compose up --scale turn-worker=3 --scale tool-executor=2
# It needs no settings. .env.example lists those that it takes.

x-environment: &environment
  KRILL_CONFIG: /config/config.json
  OPENAI_API_KEY: ${OPENAI_API_KEY:-}
  OPENAI_BASE_URL: ${OPENAI_BASE_URL:-}
  ANTHROPIC_API_KEY: ${ANTHROPIC_API_KEY:-}
  GEMINI_API_KEY: ${GEMINI_API_KEY:-}
  KRILL_MODEL: ${KRILL_MODEL:-}
  KRILL_AUDIENCE: ${KRILL_AUDIENCE:-}
  KRILL_OPERATORS: ${KRILL_OPERATORS:-}
  KRILL_STORAGE_URL: ${KRILL_STORAGE_URL:-}
  # Under names of their own, so that the AWS keys of your shell never reach the containers.
  AWS_REGION: ${STORAGE_REGION:-}
  AWS_ENDPOINT_URL: ${STORAGE_ENDPOINT_URL:-}
  AWS_ACCESS_KEY_ID: ${STORAGE_ACCESS_KEY_ID:-}
  AWS_SECRET_ACCESS_KEY: ${STORAGE_SECRET_ACCESS_KEY:-}
  # Only `setup` reads the passwords. The other services list theirs so that Compose replaces them when one changes.
  REDIS_PASSWORD: ${REDIS_PASSWORD:-}
  NATS_PASSWORD: ${NATS_PASSWORD:-}

x-nats-passwords: &nats-passwords
  NATS_PASSWORD: ${NATS_PASSWORD:-}
  NATS_OPERATOR_PASSWORD: ${NATS_OPERATOR_PASSWORD:-}
  NATS_WEB_PASSWORD: ${NATS_WEB_PASSWORD:-}

x-after-setup: &after-setup
  restart: unless-stopped
  depends_on: &setup-done
    setup:
      condition: service_completed_successfully

x-service: &service
  restart: unless-stopped
  # So that `down` stops the brokers last, and turns can finish.
  depends_on:
    <<: *setup-done
    redis:
      condition: service_started
    nats:
      condition: service_started
  image: krill
  pull_policy: never
  environment: *environment
  volumes:
    - data:/data
    - secrets:/data/brokers:ro
    - ./deploy/config:/config:ro
  # Longer than krill.drain_timeout_sec, so that model calls and tools can finish.
  stop_grace_period: 90s
  cap_drop: [ALL]

services:
  # Builds the image, writes the passwords to the volume `secrets`, prints how to connect, and ends.
  setup:
    image: krill
    build:
      context: .
      dockerfile: deploy/Dockerfile
    pull_policy: build
    command: ["compose-setup"]
    environment:
      <<: [*environment, *nats-passwords]
      KRILL_API_TOKEN: ${KRILL_API_TOKEN:-}
    volumes:
      - data:/data
      - secrets:/data/brokers
      - ./deploy/config:/config:ro
    cap_drop: [ALL]

  redis:
    <<: *after-setup
    image: redis:7.4
    command: ["redis-server", "/etc/redis/krill.conf", "--include", "/secrets/redis.conf"]
    environment:
      REDISCLI_AUTH: ${REDIS_PASSWORD:-}
    volumes:
      - redis:/data
      - secrets:/secrets:ro
      - ./deploy/redis.conf:/etc/redis/krill.conf:ro
    healthcheck:
      test: ["CMD-SHELL", "redis-cli ping 2>&1 | grep -Eq 'PONG|NOAUTH'"]
      interval: 10s

  nats:
    <<: *after-setup
    image: nats:2.12-alpine
    command: ["sh", "/etc/nats/nats.sh", "serve"]
    environment:
      <<: *nats-passwords
      KRILL_AUDIENCE: ${KRILL_AUDIENCE:-}
    volumes:
      - nats:/data
      - secrets:/secrets:ro
      - ./deploy/nats.conf:/etc/nats/nats.conf:ro
      - ./deploy/nats.sh:/etc/nats/nats.sh:ro
    ports: ["127.0.0.1:4222:4222"]
    healthcheck:
      test: ["CMD", "wget", "-q", "-O", "/dev/null", "http://127.0.0.1:8222/healthz"]
      interval: 10s

  ingress:
    <<: *service
    command: ["ingress"]
    environment:
      <<: *environment
      KRILL_HTTP_HOST: 0.0.0.0
      KRILL_JWT_SECRET: ${KRILL_JWT_SECRET:-}
      KRILL_JWKS_URL: ${KRILL_JWKS_URL:-}
      KRILL_JWT_ISSUER: ${KRILL_JWT_ISSUER:-}
      KRILL_JWT_AUDIENCE: ${KRILL_JWT_AUDIENCE:-}
      KRILL_CORS_ORIGINS: ${KRILL_CORS_ORIGINS:-}
      KRILL_API_TOKEN: ${KRILL_API_TOKEN:-}
    ports: ["127.0.0.1:8080:8080"]

  turn-worker:
    <<: *service
    command: ["turn-worker"]

  tool-executor:
    <<: *service
    command: ["tool-executor"]

  subturn:
    <<: *service
    command: ["subturn"]

  # Waits unless a chat channel is enabled. See docs/bridges.md.
  bridge:
    <<: *service
    command: ["bridge"]
    environment:
      <<: *environment
      KRILL_CHANNELS_TELEGRAM_TOKEN: ${KRILL_CHANNELS_TELEGRAM_TOKEN:-}
      KRILL_CHANNELS_TELEGRAM_ALLOW_FROM: ${KRILL_CHANNELS_TELEGRAM_ALLOW_FROM:-}
      KRILL_CHANNELS_SLACK_BOT_TOKEN: ${KRILL_CHANNELS_SLACK_BOT_TOKEN:-}
      KRILL_CHANNELS_SLACK_APP_TOKEN: ${KRILL_CHANNELS_SLACK_APP_TOKEN:-}
      KRILL_CHANNELS_SLACK_ALLOW_FROM: ${KRILL_CHANNELS_SLACK_ALLOW_FROM:-}
      KRILL_CHANNELS_DISCORD_TOKEN: ${KRILL_CHANNELS_DISCORD_TOKEN:-}
      KRILL_CHANNELS_DISCORD_ALLOW_FROM: ${KRILL_CHANNELS_DISCORD_ALLOW_FROM:-}

  # Answers until a model is configured.
  demo-model:
    <<: *after-setup
    image: krill
    pull_policy: never
    command: ["demo-model"]
    healthcheck:
      test: ["CMD", "true"]
    cap_drop: [ALL]

volumes:
  data:
  secrets:
  redis:
  nats:
