# One server and K clients, and a round whose report goes to the log.
#
#   K=10 LIBRARY=./films docker compose up --build
#
# docs/deployment.md lists the settings.

x-process: &process
  build: .
  user: "${RUN_AS:-1000}"
  environment:
    CODEDCACHE_SERVER: http://server:8000
    no_proxy: "*"

services:
  server:
    <<: *process
    entrypoint: >-
      codedcache serve --host 0.0.0.0 --state /state --users ${K:-6}
      --library /library --sample-size ${FILE_SIZE:-1MiB}
      --public-url http://127.0.0.1:${HOST_PORT:-8000}
      --token-file /operator/token --join-token-file /join/token ${SERVE_OPTIONS:-}
    ports:
      - "127.0.0.1:${HOST_PORT:-8000}:8000"
    volumes:
      - "${LIBRARY:-no-library}:/library:ro"
      - state:/state
      - operator:/operator
      - join:/join
    healthcheck:
      test:
        - CMD
        - python
        - -c
        - from urllib.request import urlopen; urlopen("http://127.0.0.1:8000/v1/health")
      interval: 2s
      start_period: 10m

  client:
    <<: *process
    # Replicas share these volumes. Each claims a folder in the pool, and with it a user number.
    command: client --pool /caches --out /decoded --token-file /join/token
    deploy:
      replicas: ${K:-6}
    volumes:
      - caches:/caches
      - "${OUT:-decoded}:/decoded"
      - join:/join:ro
    depends_on:
      server:
        condition: service_healthy

  round:
    <<: *process
    entrypoint: codedcache round --token-file /operator/token
    volumes:
      - operator:/operator:ro
    depends_on:
      server:
        condition: service_healthy
      client:
        condition: service_started

volumes:
  no-library:
  state:
  operator:
  join:
  caches:
  decoded:
