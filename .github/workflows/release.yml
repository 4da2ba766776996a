name: Release

on:
  push:
    tags: ["v*"]

permissions:
  contents: read

jobs:
  build:
    strategy:
      matrix:
        runner: [ubuntu-24.04, ubuntu-24.04-arm]
    runs-on: ${{ matrix.runner }}
    timeout-minutes: 90
    container:
      image: docker.io/library/rust:1.95-bookworm
      # The training and the checks make namespaces.
      options: --privileged --init
    env:
      # buildah can neither stack overlays nor start a runtime in there.
      STORAGE_DRIVER: vfs
      BUILDAH_ISOLATION: chroot
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      - run: .ci/run --install && rustup component add llvm-tools
      - run: packaging/build --pgo
      - run: .ci/check-deploy
      - run: packaging/release build "$GITHUB_REF_NAME"
      - uses: actions/upload-artifact@v6
        with:
          name: ${{ matrix.runner }}
          # The next job writes one SHA256SUMS for all.
          path: |
            target/dist/camod*
            target/dist/image-*
          if-no-files-found: error

  publish:
    needs: build
    runs-on: ubuntu-24.04
    timeout-minutes: 20
    permissions:
      contents: write
      packages: write
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      - uses: actions/download-artifact@v7
        with:
          path: target/dist
          merge-multiple: true
      - run: packaging/release publish "$GITHUB_REF_NAME" "$IMAGE"
        env:
          # A variable of the repository: the image's full name in GitHub's container registry.
          IMAGE: ${{ vars.IMAGE }}
          GH_TOKEN: ${{ github.token }}
          REGISTRY_USER: ${{ github.actor }}
