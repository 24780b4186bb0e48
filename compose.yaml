# Walkaway on one machine, with the sample API. docs/production.md says how to use it.
name: walkaway

x-container: &container
  build: .
  init: true
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: unless-stopped
  networks: [private]

x-settings: &settings
  WALKAWAY_REDIS_URL: redis://redis:6379/0
  WALKAWAY_ISSUER: http://issuer:8400
  WALKAWAY_ALLOW_HTTP: "true" # only on the private network
  WALKAWAY_LOG_FORMAT: json

x-check: &check
  interval: 5s
  timeout: 5s
  retries: 3
  start_period: 30s

services:
  redis:
    image: redis:7
    command:
      - redis-server
      - --appendonly
      - "yes"
      - --appendfsync
      - always
      - --maxmemory-policy
      - noeviction
    restart: unless-stopped
    networks: [private]
    volumes: ["redis:/data"]
    healthcheck:
      <<: *check
      test: [CMD, redis-cli, -e, -u, "redis://localhost:6379", PING]

  # Makes every secret at the first start, and keeps them at later ones.
  keys:
    <<: *container
    command: [sh, /opt/deploy/make-keys.sh, /data, "http://issuer:8400", "http://api:8401"]
    restart: "no"
    volumes:
      - dashboard:/data/dashboard
      - issuer:/data/issuer
      - vault:/data/vault
      - worker:/data/worker

  issuer:
    <<: *container
    command: [walkaway, issuer, serve, --dir, /data/issuer, --host, 0.0.0.0, --port, "8400"]
    environment: *settings
    volumes: ["issuer:/data/issuer"]
    depends_on:
      keys: { condition: service_completed_successfully }
      redis: { condition: service_healthy }
    stop_grace_period: 30s
    healthcheck:
      <<: *check
      test: [CMD, python, /opt/deploy/probe.py, "8400"]

  api:
    <<: *container
    command: [uvicorn, "sample_api:app", --app-dir, /opt/deploy, --host, 0.0.0.0, --port, "8401"]
    environment:
      API_ISSUER: http://issuer:8400
      API_URL: http://api:8401
    depends_on:
      issuer: { condition: service_healthy }
    healthcheck:
      <<: *check
      test: [CMD, python, /opt/deploy/probe.py, "8401"]

  worker:
    <<: *container
    command: [walkaway, worker, "walkaway_jobs:app", --host, 0.0.0.0, --port, "8403"]
    deploy:
      replicas: 2
    environment:
      <<: *settings
      WALKAWAY_CLIENT_ID: worker
      WALKAWAY_CLIENT_KEY: /data/worker/client.pem
      WALKAWAY_DPOP_KEYS: /data/worker/dpop.pem
      WALKAWAY_SECRETS_DIR: /data/vault
      WALKAWAY_RESOURCES: '{"docs": "http://api:8401"}'
      WALKAWAY_EXPORT_ROOT: /data/exports
      XDG_STATE_HOME: /tmp/state # for `walkaway login`
    volumes:
      - exports:/data/exports
      - vault:/data/vault:ro
      - worker:/data/worker:ro
    depends_on:
      api: { condition: service_healthy }
      issuer: { condition: service_healthy }
    stop_grace_period: 30s # a refresh in flight is finished first
    healthcheck:
      <<: *check
      test: [CMD, python, /opt/deploy/probe.py, "8403"]

  dashboard:
    <<: *container
    command:
      - walkaway
      - dashboard
      - --password-file
      - /data/dashboard/password
      - --host
      - 0.0.0.0
      - --port
      - "8402"
    environment:
      <<: *settings
      WALKAWAY_SECRETS_DIR: /data/vault
    volumes:
      - dashboard:/data/dashboard:ro
      - vault:/data/vault:ro
    networks: [private, published]
    ports: ["127.0.0.1:8402:8402"]
    depends_on:
      keys: { condition: service_completed_successfully }
      redis: { condition: service_healthy }
    healthcheck:
      <<: *check
      test: [CMD, python, /opt/deploy/probe.py, "8402"]

networks:
  private:
    internal: true
  published:

volumes:
  dashboard:
  exports:
  issuer:
  redis:
  vault:
  worker:
