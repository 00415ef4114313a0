# Five nodes on one machine, founded by a steward that keeps the authority's key in its volume.
#
#   docker compose up --detach --build
#   docker compose exec steward rota status
#
# The status page is at http://localhost:8080/.

x-common: &common
  image: ${IMAGE:-rota}
  restart: unless-stopped
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-node: &node
  <<: *common
  command: node start --dir /var/lib/rota/node --enrolment /etc/rota --http :8080

services:
  steward:
    <<: *common
    build: .
    command: steward --authority /var/lib/rota/authority --enrolment /etc/rota --admin /var/lib/rota
    environment:
      ROTA_NODE: node1:7001,node2:7001,node3:7001,node4:7001,node5:7001
      ROTA_HTTP_PORT: "8080"
      ROTA_PROFILE: /var/lib/rota/client.toml
    volumes: ["steward:/var/lib/rota", "enrolment:/etc/rota"]

  node1:
    <<: *node
    environment: { ROTA_ADDRESS: "node1:7001" }
    volumes: ["node1:/var/lib/rota", "enrolment:/etc/rota:ro"]
    ports: ["127.0.0.1:${PAGE_PORT:-8080}:8080"]

  node2:
    <<: *node
    environment: { ROTA_ADDRESS: "node2:7001" }
    volumes: ["node2:/var/lib/rota", "enrolment:/etc/rota:ro"]

  node3:
    <<: *node
    environment: { ROTA_ADDRESS: "node3:7001" }
    volumes: ["node3:/var/lib/rota", "enrolment:/etc/rota:ro"]

  node4:
    <<: *node
    environment: { ROTA_ADDRESS: "node4:7001" }
    volumes: ["node4:/var/lib/rota", "enrolment:/etc/rota:ro"]

  node5:
    <<: *node
    environment: { ROTA_ADDRESS: "node5:7001" }
    volumes: ["node5:/var/lib/rota", "enrolment:/etc/rota:ro"]

volumes:
  steward:
  enrolment:
  node1:
  node2:
  node3:
  node4:
  node5:
