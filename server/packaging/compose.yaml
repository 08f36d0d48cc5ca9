# In this folder:
#
#   echo "FOREBAY_TOKEN=$(openssl rand -hex 32)" >.env
#   docker compose up --detach --build
services:
  forebay:
    image: forebay
    build:
      context: ../..
      dockerfile: server/packaging/Containerfile
    environment:
      FOREBAY_TOKEN: ${FOREBAY_TOKEN:?set FOREBAY_TOKEN in .env}
    ports:
      # For other machines, drop the address, and add TLS or a proxy.
      - 127.0.0.1:8080:8080
    volumes:
      - uploads:/var/lib/forebay
    security_opt:
      # Without it io_uring is refused, and the portable back end takes over.
      - seccomp=seccomp.json
      - no-new-privileges
    ulimits:
      # For io_uring's registered buffers.
      memlock:
        soft: -1
        hard: -1
    # Longer than --shutdown-grace, so that uploads in progress can finish.
    stop_grace_period: 45s
    restart: unless-stopped
    read_only: true
    cap_drop:
      - ALL

volumes:
  uploads:
