# From the repository's root: docker build -f deploy/Dockerfile -t ledgerhook .
FROM --platform=$BUILDPLATFORM golang:1.26 AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY Makefile ./
COPY cmd cmd
COPY internal internal
COPY pkg pkg
COPY services services
COPY streams streams
ARG TARGETARCH
ARG VERSION=dev
RUN --mount=type=cache,target=/root/.cache/go-build \
    GOARCH=$TARGETARCH make build VERSION=$VERSION && mkdir -p /writable/data /writable/tmp
# The image has no shell to make a link with, so the link is made here and copied.
RUN mkdir /links && ln -s /ledgerhook /links/ledgerhook

FROM scratch
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build --chown=65532:65532 /writable /
COPY --from=build /src/bin/ledgerhook /ledgerhook
COPY --from=build /links /usr/local/bin/
USER 65532:65532
ENV PATH=/usr/local/bin
ENV LEDGERHOOK_HTTP_ADDR=0.0.0.0:8080 LEDGERHOOK_HEALTH_ADDR=0.0.0.0:8081 LEDGERHOOK_DATA_DIR=/data
# With the embedded NATS server, this folder has the log and the generated secrets.
VOLUME /data
EXPOSE 8080 8081
ENTRYPOINT ["/ledgerhook"]
CMD ["serve"]
