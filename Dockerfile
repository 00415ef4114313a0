# docker build --tag rota .
ARG BUILD_IMAGE=rust:1.95-bookworm
ARG RUNTIME_IMAGE=debian:bookworm-slim

FROM ${RUNTIME_IMAGE} AS base
# A new volume takes its owner from the directory that it is mounted on.
RUN install --directory --owner 65532 --group 65532 /var/lib/rota /etc/rota
USER 65532:65532
WORKDIR /var/lib/rota
EXPOSE 7001/udp 8080/tcp
ENTRYPOINT ["rota"]
CMD ["--help"]

# For a binary that has been built already, such as one with services of your own:
# docker build --target prebuilt --file Dockerfile --tag rota DIRECTORY_THAT_HOLDS_IT
FROM base AS prebuilt
# The licence is there for builders that run unused stages too, and need one file to match.
COPY LICENSE-MIT* rot[a] /usr/local/bin/

FROM ${BUILD_IMAGE} AS build
ARG PROFILE=dist
COPY . /source
WORKDIR /source
RUN cargo install --locked --profile "${PROFILE}" --path agent --root /installed \
    && strip /installed/bin/rota

FROM base
COPY --from=build /installed/bin/rota /usr/local/bin/
