# An app with camod as its sidecar:  CAMOD_KEY=change-me docker compose up --build
# Images are then at http://localhost:8000/camo/<digest>/<url>.
services:
  # Stands for your app, which signs URLs with the same key and passes /camo/ on.
  app:
    image: nginx:stable-alpine
    ports:
      - "127.0.0.1:8000:80"
    volumes:
      - ./app.conf:/etc/nginx/conf.d/default.conf:ro

  camod:
    build: ../..
    # Shares the app's loopback, so it needs no port of its own.
    network_mode: service:app
    environment:
      CAMOD_KEY: ${CAMOD_KEY:?set CAMOD_KEY to the signing key}
      CAMOD_LISTEN: 127.0.0.1:8080
      CAMOD_MAX_SIZE: "10240"
      CAMOD_ACCESS_LOG: "true"
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    # Longer than --shutdown-timeout.
    stop_grace_period: 30s
    restart: unless-stopped
