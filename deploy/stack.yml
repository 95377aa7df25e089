# Docker Swarm. docs/deployment.md has the steps, and what has and has not been run.

version: "3.8"

services:
  server:
    image: ${IMAGE:-codedcache}
    command: >-
      serve --host 0.0.0.0 --state /state --users ${K:-6} --sample-size ${FILE_SIZE:-1MiB}
      --token-file /run/secrets/operator --join-token-file /run/secrets/join ${SERVE_OPTIONS:-}
    secrets: [operator, join]
    volumes:
      - state:/state
    deploy:
      endpoint_mode: dnsrr
      placement:
        constraints: [node.role == manager]

  client:
    image: ${IMAGE:-codedcache}
    command: client --cache /caches --out /decoded --token-file /run/secrets/join
    environment:
      CODEDCACHE_SERVER: http://server:8000
      CODEDCACHE_USER: "{{.Task.Slot}}"
    secrets: [join]
    volumes:
      - cache:/caches
      - decoded:/decoded
    deploy:
      replicas: ${K:-6}
      endpoint_mode: dnsrr

secrets:
  operator:
    external: true
    name: codedcache-operator
  join:
    external: true
    name: codedcache-join

volumes:
  state:
  cache:
    name: "{{.Service.Name}}-cache-{{.Task.Slot}}"
  decoded:
    name: "{{.Service.Name}}-decoded-{{.Task.Slot}}"
