# From the top of the repository: docker build -f deploy/Dockerfile -t ringhaul .
FROM rust:1.91-bookworm AS build
WORKDIR /src
COPY . .
RUN cargo install --locked --path . --root /out \
    && install -d -m 0700 /out/state

FROM debian:bookworm-slim
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /out/bin/ringhaul /usr/local/bin/
COPY --from=build --chown=10001:10001 /out/state /var/lib/ringhaul
USER 10001:10001
WORKDIR /var/lib/ringhaul
# A container's host name changes, and with a new name a hub would start a new, empty registry.
ENV RINGHAUL_STATE=/var/lib/ringhaul RINGHAUL_NAME=hub
VOLUME /var/lib/ringhaul
EXPOSE 9000
ENTRYPOINT ["ringhaul"]
CMD ["hub", "--listen", "tls://0.0.0.0:9000"]
