# cp .env.example .env, then: docker compose up --scale turn-worker=3 --scale tool-executor=2

x-environment: &environment
  KRILL_REDIS_URL: redis://:${REDIS_PASSWORD:?copy .env.example to .env}@redis:6379
  KRILL_NATS_URL: nats://krill:${NATS_PASSWORD:?copy .env.example to .env}@nats:4222
  KRILL_CONFIG: /config/config.json
  OPENAI_API_KEY: ${OPENAI_API_KEY:-}
  OPENAI_BASE_URL: ${OPENAI_BASE_URL:-}
  ANTHROPIC_API_KEY: ${ANTHROPIC_API_KEY:-}
  GEMINI_API_KEY: ${GEMINI_API_KEY:-}
  KRILL_MODEL: ${KRILL_MODEL:-}

x-service: &service
  image: krill
  pull_policy: never
  environment: *environment
  volumes:
    - data:/data
    - ./deploy/config:/config:ro
  restart: unless-stopped
  # Longer than krill.drain_timeout_sec, so that model calls and tools can finish.
  stop_grace_period: 90s
  cap_drop: [ALL]
  # For the image, which ingress builds. The services themselves start in any order.
  depends_on: [ingress]

services:
  redis:
    image: redis:7.4
    command: ["redis-server", "/etc/redis/krill.conf", "--requirepass", "${REDIS_PASSWORD}"]
    environment:
      REDISCLI_AUTH: ${REDIS_PASSWORD}
    volumes:
      - redis:/data
      - ./deploy/redis.conf:/etc/redis/krill.conf:ro
    healthcheck:
      test: ["CMD-SHELL", "redis-cli ping | grep -q PONG"]
      interval: 10s
    restart: unless-stopped

  nats:
    image: nats:2.12-alpine
    command: ["nats-server", "-c", "/etc/nats/nats.conf"]
    environment:
      NATS_PASSWORD: ${NATS_PASSWORD}
      NATS_OPERATOR_PASSWORD: ${NATS_OPERATOR_PASSWORD:?copy .env.example to .env}
      NATS_WEB_PASSWORD: ${NATS_WEB_PASSWORD:?copy .env.example to .env}
    volumes:
      - nats:/data
      - ./deploy/nats.conf:/etc/nats/nats.conf:ro
    ports: ["127.0.0.1:4222:4222"]
    healthcheck:
      test: ["CMD", "wget", "-q", "-O", "/dev/null", "http://127.0.0.1:8222/healthz"]
      interval: 10s
    restart: unless-stopped

  ingress:
    <<: *service
    build:
      context: .
      dockerfile: deploy/Dockerfile
    pull_policy: build
    command: ["ingress"]
    environment:
      <<: *environment
      KRILL_HTTP_HOST: 0.0.0.0
      KRILL_API_TOKEN: ${KRILL_API_TOKEN:?copy .env.example to .env}
    ports: ["127.0.0.1:8080:8080"]
    depends_on: [redis, nats]

  turn-worker:
    <<: *service
    command: ["turn-worker"]

  tool-executor:
    <<: *service
    command: ["tool-executor"]

  subturn:
    <<: *service
    command: ["subturn"]

volumes:
  data:
  redis:
  nats:
