# Ledgerhook on one machine, with its embedded NATS server: docker compose -f deploy/compose.yaml up -d
name: ledgerhook
services:
  ledgerhook:
    image: ledgerhook
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    # Put your settings in this file, one to a line, such as LEDGERHOOK_WEBHOOK_URL=https://example.com/webhooks
    env_file:
      - {path: ledgerhook.env, required: false}
    # Ledgerhook serves plain HTTP, so only this machine may connect. Put a proxy with TLS in front of port 8080.
    ports:
      - 127.0.0.1:8080:8080
      - 127.0.0.1:8081:8081
    volumes:
      - data:/data
    restart: unless-stopped
    # Longer than the longest request, a hook's 300 seconds, and recording it. With none in flight, it stops at once.
    stop_grace_period: 330s
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
volumes:
  # The log and the encryption key are here. `docker compose down` keeps them, and `down --volumes` deletes them.
  data:
    name: ledgerhook-data
