# The bases have full names, since buildah and podman assume no registry.
# BUILD_IMAGE needs bash, cargo, a C compiler, make, glibc's static library and CA certificates.
ARG BUILD_IMAGE=docker.io/library/rust:1.95-bookworm
# The binaries are static, so any base will do, scratch included. go-camo's is Alpine,
# whose shell and wget deployments use in probes and hooks.
ARG RUN_IMAGE=docker.io/library/alpine:3
# Where the authorities for https origins come from. Alpine's follow Mozilla's, while those of
# Rust's image are as old as its release of Debian.
ARG CA_IMAGE=docker.io/library/alpine:3

FROM ${CA_IMAGE} AS authorities

FROM ${BUILD_IMAGE} AS tools
RUN mkdir -p /links /state && ln -s camod /links/go-camo

FROM tools AS build
WORKDIR /src
COPY Cargo.toml Cargo.lock LICENSE ./
COPY .cargo .cargo
COPY src src
COPY fuzz/Cargo.toml fuzz/
COPY packaging/compile packaging/
RUN packaging/compile /out

# A release puts the packages' binaries in place of this stage: --build-context compiled=target/static
FROM scratch AS compiled
COPY --from=build /out/ /

FROM ${RUN_IMAGE}
COPY --from=authorities /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=tools /links/ /bin/
COPY --from=compiled /bin/ /bin/
COPY --from=compiled /usr/share/ /usr/share/
# A place for --list-dir. A named volume that is mounted here takes on its owner.
COPY --from=tools --chown=65534:65534 /state /var/lib/camod
WORKDIR /app
# nobody, by number, so that Kubernetes can verify runAsNonRoot.
USER 65534:65534
EXPOSE 8080/tcp
HEALTHCHECK --interval=10s --timeout=5s --start-period=5s CMD ["/bin/camod", "healthcheck"]
ENTRYPOINT ["/bin/camod"]
