name: CI
on:
  push:
    branches: [main]
  pull_request:
permissions:
  contents: read
jobs:
  ci:
    runs-on: ubuntu-latest
    # Debian, because the tests take Redis, Chromium and the rest from its packages.
    container: rust:1.95-bookworm
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-node@v5
        with: { node-version: 20 }
      # The Kubernetes control plane comes from conda-forge.
      - uses: mamba-org/setup-micromamba@v2
        with: { init-shell: none }
      - run: rustup component add clippy rustfmt
      - uses: Swatinem/rust-cache@v2
      - run: bash .ci/run
  # This is not part of .ci/run, because it needs the network and can fail with no change to the code.
  advisories:
    runs-on: ubuntu-latest
    container: rust:1.95-bookworm
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v5
      - uses: actions/cache@v4
        with:
          path: .tools
          key: cargo-deny-${{ hashFiles('scripts/install-tools') }}
      - run: scripts/install-tools cargo-deny
      - run: .tools/bin/cargo-deny --locked check advisories
