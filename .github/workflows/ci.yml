name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  ci:
    runs-on: ubuntu-24.04
    timeout-minutes: 30
    env:
      # Some hosted runners show an RDMA device that MPI may not open.
      UCX_TLS: self,sm,tcp
    steps:
      - uses: actions/checkout@v5
      - run: bash .ci/run
