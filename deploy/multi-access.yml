# Adds K cache nodes. Each user stores no cache, and reads L of them.
#
#   docker compose -f docker-compose.yml -f deploy/multi-access.yml up --build

services:
  server:
    environment: &access
      L: "${L:-2}"

  node:
    build: .
    user: "${RUN_AS:-1000}"
    entrypoint: launch node
    environment:
      CODEDCACHE_SERVER: http://server:8000
      no_proxy: "*"
    deploy:
      replicas: ${K:-6}
    volumes:
      - node-caches:/node-caches
      - join:/join:ro
    depends_on:
      server:
        condition: service_healthy

  round:
    environment: *access
    volumes:
      - node-caches:/node-caches

volumes:
  node-caches:
