# Replaces the single scorer by a fleet that keeps its nights in PostgreSQL. Run ./accounts.sh database first, then:
#   docker compose -f compose.yaml -f fleet.yaml up --detach --build
services:
  scorer:
    command: [fleet, --metrics-port, "9420"]
    depends_on:
      mosquitto: {condition: service_started}
      postgres: {condition: service_healthy}
    env_file: [secrets/scorer.env, secrets/store.env]
    environment:
      TZ: ${TZ:-UTC}  # The clock times in rules are read in this zone.
    stop_grace_period: 75s

  postgres:
    image: postgres:17-bookworm
    user: "999:999"
    restart: unless-stopped
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    env_file: secrets/postgres.env
    environment:
      POSTGRES_USER: streamsleep
    volumes:
      - database:/var/lib/postgresql/data
    tmpfs: [/tmp, "/var/run/postgresql:uid=999,gid=999"]
    healthcheck:
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, streamsleep]
      interval: 5s

volumes:
  database:
