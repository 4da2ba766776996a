# An app with camod beside it:  CAMOD_KEY=$(cat ../../keys) docker compose up --build
# Images are then at http://localhost:8000/camo/<digest>/<url>.
services:
  # Stands for your app, which signs URLs with the same key and passes /camo/ on.
  app:
    image: docker.io/library/nginx:stable-alpine
    ports:
      - "127.0.0.1:8000:80"
    volumes:
      - ./app.conf:/etc/nginx/conf.d/default.conf:ro

  camod:
    build: ../..
    # It has a network namespace of its own: one shared with the app would die when the app restarts.
    ports:
      # /metrics and PURGE, for this machine alone.
      - "127.0.0.1:9180:9180"
    environment:
      CAMOD_KEY: ${CAMOD_KEY:?set CAMOD_KEY to the signing key}
      CAMOD_PATH_PREFIX: /camo
      # The ranges of Docker's networks, on one of which the app is.
      CAMOD_TRUSTED_PROXY: 10.0.0.0/8,172.16.0.0/12,192.168.0.0/16
      CAMOD_FILTER_RULESET: /etc/camod/rules.txt
      CAMOD_RELOAD_INTERVAL: 10s
      CAMOD_METRICS_LISTEN: ":9180"
      CAMOD_LIST_DIR: /var/lib/camod/lists
      CAMOD_ACCESS_LOG: "true"
      # Nothing else serves images while this one finishes its downloads.
      CAMOD_SHUTDOWN_TIMEOUT: 2s
    volumes:
      # A folder, since a mounted file would not follow an editor that replaces it.
      - ./rules:/etc/camod:ro
      - camod-state:/var/lib/camod
    # camod fits itself to any limit.
    mem_limit: 256m
    cpus: 1
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    restart: unless-stopped

volumes:
  camod-state:
