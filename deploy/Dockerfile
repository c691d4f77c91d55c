FROM node:24-slim AS build
WORKDIR /app
COPY package.json package-lock.json .npmrc ./
RUN npm ci --ignore-scripts --no-audit --no-fund
COPY . .
# testcontainers serves only the private brokers of `krill up`, which a container never starts.
RUN npm run build \
 && npm pkg delete dependencies.testcontainers \
 && npm prune --omit=dev --ignore-scripts --no-audit --no-fund \
 && find node_modules \( -name '*.map' -o -name '*.d.ts' -o -name '*.d.mts' -o -name '*.d.cts' \) -type f -delete

FROM node:24-slim
# bubblewrap is the sandbox, python3 runs PicoClaw's hook scripts, and tini reaps what tools leave behind.
RUN apt-get update \
 && apt-get install -y --no-install-recommends bubblewrap ca-certificates python3 tini \
 && rm -rf /var/lib/apt/lists/* \
 && install -d -o node -g node /data /data/brokers
COPY deploy/krill.sh /usr/local/bin/krill
RUN chmod 755 /usr/local/bin/krill
COPY --from=build /app/package.json /app/
COPY --from=build /app/node_modules /app/node_modules
COPY --from=build /app/dist /app/dist
ENV NODE_ENV=production KRILL_HOME=/data KRILL_HTTP_PORT=8080
USER 1000:1000
WORKDIR /data
HEALTHCHECK --interval=10s --timeout=5s --start-period=30s \
  CMD ["node", "-e", "fetch(`http://127.0.0.1:${process.env.KRILL_HTTP_PORT}/readyz`).then((r) => process.exit(r.ok ? 0 : 1), () => process.exit(1))"]
ENTRYPOINT ["tini", "--", "krill"]
CMD ["--help"]
