# First run make_secrets.py. See docs/deployment.md.
name: onlinekrig

x-confined: &confined
  restart: unless-stopped
  init: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-onlinekrig: &onlinekrig
  <<: *confined
  image: onlinekrig:local
  pull_policy: never
  user: "10001:10001"
  environment:
    DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION: "True"
    DASK_DISTRIBUTED__COMM__TLS__CA_FILE: /run/secrets/dask.crt
    DASK_DISTRIBUTED__COMM__TLS__SCHEDULER__CERT: /run/secrets/dask.crt
    DASK_DISTRIBUTED__COMM__TLS__SCHEDULER__KEY: /run/secrets/dask.key
    DASK_DISTRIBUTED__COMM__TLS__WORKER__CERT: /run/secrets/dask.crt
    DASK_DISTRIBUTED__COMM__TLS__WORKER__KEY: /run/secrets/dask.key
    DASK_DISTRIBUTED__COMM__TLS__CLIENT__CERT: /run/secrets/dask.crt
    DASK_DISTRIBUTED__COMM__TLS__CLIENT__KEY: /run/secrets/dask.key

services:
  service:
    <<: *onlinekrig
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    command: >-
      onlinekrig serve --data /data --host 0.0.0.0 --port 8000
      --config /run/secrets/onlinekrig.toml --scheduler tls://scheduler:8786
    env_file: [secrets/tokens.env]
    secrets: [dask.crt, dask.key, onlinekrig.toml]
    volumes: ["data:/data"]
    networks: [default, cluster]
    ports: ["127.0.0.1:8000:8000"]
    depends_on: [scheduler, mosquitto]
    stop_grace_period: 1m
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:8000/healthz')"]
      start_period: 5m

  # dask serves plain HTTP even without a dashboard, so that stays on each container's loopback.
  scheduler:
    <<: *onlinekrig
    command: >-
      dask scheduler --protocol tls --interface eth0 --port 8786
      --no-dashboard --dashboard-address 127.0.0.1:0
    secrets: [dask.crt, dask.key]
    networks: [cluster]

  worker:
    <<: *onlinekrig
    command: >-
      dask worker tls://scheduler:8786 --interface eth0 --nthreads 2
      --no-dashboard --dashboard-address 127.0.0.1:0
    secrets: [dask.crt, dask.key]
    volumes: ["data:/data"]  # workers write the maps, at the path that the service names
    networks: [cluster]
    depends_on: [scheduler]
    deploy:
      replicas: 2

  mosquitto:
    <<: *confined
    image: eclipse-mosquitto:2.0
    user: "1883:1883"
    read_only: true
    command: mosquitto -c /mosquitto/config/mosquitto.conf
    secrets:
      - source: mosquitto.passwords
        target: /mosquitto/config/mosquitto.passwords
    volumes:
      - ./mosquitto.conf:/mosquitto/config/mosquitto.conf:ro
      - ./mosquitto.acl:/mosquitto/config/mosquitto.acl:ro
      - broker:/mosquitto/data
    ports: ["127.0.0.1:1883:1883"]

networks:
  cluster:
    internal: true

volumes:
  data:
  broker:

secrets:
  dask.crt:
    file: secrets/dask.crt
  dask.key:
    file: secrets/dask.key
  onlinekrig.toml:
    file: secrets/onlinekrig.toml
  mosquitto.passwords:
    file: secrets/mosquitto.passwords
