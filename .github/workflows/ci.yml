name: CI

on:
  push:
    branches: [main]
  pull_request:
  # An advisory can appear with no change here.
  schedule:
    - cron: "17 4 * * 1"

permissions:
  contents: read

jobs:
  check:
    runs-on: ubuntu-24.04
    timeout-minutes: 90
    container:
      image: docker.io/library/rust:1.95-bookworm
      # The checks make namespaces, and boot systemd in one.
      options: --privileged --init
    env:
      CARGO_INCREMENTAL: "0"
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      - uses: actions/cache@v5
        with:
          # The dependencies' builds. camod's own are made again, since a checkout gives its files new times.
          path: |
            /usr/local/cargo/registry
            target/debug
            target/release
            target/*-linux-gnu
          key: builds-rust-1.95-${{ runner.arch }}-${{ hashFiles('Cargo.lock', 'Cargo.toml', 'packaging/compile') }}
      - run: .ci/run --advisories
