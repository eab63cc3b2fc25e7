# One scorer behind Mosquitto. Run ./accounts.sh init first.
name: streamsleep

x-confined: &confined
  restart: unless-stopped
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

services:
  mosquitto:
    <<: *confined
    image: eclipse-mosquitto:2.0
    user: "1883:1883"
    working_dir: /mosquitto
    ports:
      - "${STREAMSLEEP_LISTEN:-127.0.0.1}:8883:8883"
    volumes:
      - ./mosquitto.conf:/mosquitto/config/mosquitto.conf:ro
      - ./secrets/broker:/mosquitto/secrets:ro
      - broker:/mosquitto/data

  scorer:
    <<: *confined
    image: streamsleep
    build:
      context: ../..
      dockerfile: deploy/docker/Dockerfile
    command: [run, --mqtt, --no-web, --metrics-port, "9420"]
    depends_on: [mosquitto]
    env_file: secrets/scorer.env
    environment:
      STREAMSLEEP_CA_FILE: /etc/streamsleep/ca.crt
    volumes:
      - ./secrets/ca.crt:/etc/streamsleep/ca.crt:ro
      - nights:/data
    tmpfs: [/tmp]
    stop_grace_period: 30s
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:9420/healthz', timeout=5)"]
      start_period: 60s

volumes:
  broker:
  nights:
