# NOT RUN: this file has not been tried with a Docker engine.
#
#   docker build --file deploy/Dockerfile --tag atoll .
#   docker run --detach --name atoll --volume atoll:/data --publish 127.0.0.1:7400:7400 atoll
#   docker exec atoll cat /data/admin-token
#
# For a cluster, give each container ATOLL_ADVERTISE_PEER=HOST:7401 and ATOLL_ADVERTISE_URL, as others
# reach it, and all but the first ATOLL_JOIN and ATOLL_CLUSTER_KEY. Stop with `--timeout 30`.

FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo build --release --locked --package atoll-host

FROM debian:bookworm-slim
RUN apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 7400 --user-group atoll \
    && install --directory --owner atoll --group atoll --mode 700 /data
COPY --from=build /source/target/release/atoll /usr/local/bin/
USER 7400:7400
ENV ATOLL_DATA=/data ATOLL_LISTEN=0.0.0.0:7400 ATOLL_PEER_LISTEN=0.0.0.0:7401
VOLUME /data
EXPOSE 7400 7401
ENTRYPOINT ["atoll"]
CMD ["serve"]
