# buildah and podman may want the two bases by their full names.
# BUILD_IMAGE needs bash, cargo, a C compiler, glibc's static library and CA certificates.
ARG BUILD_IMAGE=rust:1.95-bookworm
# The binaries are static, so any base will do, scratch included. go-camo's is Alpine,
# whose shell and wget deployments use in probes and hooks.
ARG RUN_IMAGE=alpine:3

FROM ${BUILD_IMAGE} AS build
WORKDIR /src
COPY Cargo.toml Cargo.lock LICENSE ./
COPY src src
COPY fuzz/Cargo.toml fuzz/
COPY packaging/compile packaging/
RUN packaging/compile /out && ln -s camod /out/bin/go-camo && mkdir /out/state

FROM ${RUN_IMAGE}
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /out/bin/ /bin/
COPY --from=build /out/usr/share/ /usr/share/
# A place for --list-dir. A named volume that is mounted here takes on its owner.
COPY --from=build --chown=65534:65534 /out/state /var/lib/camod
WORKDIR /app
# nobody, by number, so that Kubernetes can verify runAsNonRoot.
USER 65534:65534
EXPOSE 8080/tcp
HEALTHCHECK --interval=10s --timeout=5s --start-period=5s CMD ["/bin/camod", "healthcheck"]
ENTRYPOINT ["/bin/camod"]
