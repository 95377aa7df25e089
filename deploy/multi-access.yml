# Adds K cache nodes. Each user stores no cache, and reads L of them.
#
#   docker compose -f docker-compose.yml -f deploy/multi-access.yml up --build

services:
  server:
    command: --access ${L:-2}

  node:
    build: .
    user: "${RUN_AS:-1000}"
    environment:
      CODEDCACHE_SERVER: http://server:8000
      no_proxy: "*"
    command: node --host 0.0.0.0 --pool /caches --token-file /join/token
    deploy:
      replicas: ${K:-6}
    volumes:
      - node-caches:/caches
      - join:/join:ro
    depends_on:
      server:
        condition: service_healthy

  round:
    depends_on:
      node:
        condition: service_started

volumes:
  node-caches:
