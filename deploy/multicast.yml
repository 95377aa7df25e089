# Broadcasts by UDP multicast on a paced, lossy link. An ordinary bridge network carries it;
# an `internal` or overlay one does not.
#
#   docker compose -f docker-compose.yml -f deploy/multicast.yml up --build

services:
  server:
    environment: &link
      LINK_OPTIONS: --transport multicast --link-rate ${LINK_RATE:-50Mbit} --loss ${LOSS:-0.05}

  round:
    environment: *link
