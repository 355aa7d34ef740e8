name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.head_ref || github.run_id }}
  cancel-in-progress: true

env:
  # Set this repository variable to PyTorch's CPU index, to spare Linux jobs the CUDA build.
  TORCH_INDEX: ${{ vars.TORCH_INDEX }}

defaults:
  run:
    shell: bash # with pipefail, so that `tee` cannot hide a failed gate

jobs:
  checks:
    name: Tests, lint, asv smoke run and deterministic gate
    runs-on: ubuntu-latest
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with: { python-version: "3.11", cache: pip, cache-dependency-path: constraints.txt }
      - run: .ci/run

  systems:
    name: The layer and the commands on ${{ matrix.os }}
    strategy:
      fail-fast: false
      matrix:
        os: [macos-latest, windows-latest, ubuntu-24.04-arm]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with: { python-version: "3.11", cache: pip, cache-dependency-path: constraints.txt }
      - run: python -m pip install --constraint constraints.txt . pytest
      - run: lqpbench compile
      - run: python -m pytest -q tests/layer tests/native tests/reference
      - run: lqpbench verify lqp --out results/verify
      - run: lqpbench bench --layers lqp,admm-fp --sizes 10 --out results/bench
      - run: lqpbench report results/bench
      - run: lqpbench experiment learn-p --layers lqp --trials 1 --epochs 2 --sizes 10 --out results/learn-p

  torch-range:
    name: The oldest and the newest torch
    if: github.event_name == 'push'
    runs-on: ubuntu-latest
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with: { python-version: "3.11" }
      - run: make test-torch-range

  timing:
    name: Timing gate
    if: github.event_name == 'pull_request'
    runs-on: ubuntu-latest
    timeout-minutes: 20
    steps:
      - uses: actions/checkout@v4
        with: { fetch-depth: 0 }
      - uses: actions/setup-python@v5
        with: { python-version: "3.11", cache: pip, cache-dependency-path: constraints.txt }
      - run: make install
      # The checkout is the pull request merged into its target, which is the first parent.
      - run: make regress BASE=HEAD^1 ARGS="--suite paper,inequality" | tee -a "$GITHUB_STEP_SUMMARY"

  dashboard:
    name: asv dashboard
    if: github.event_name == 'push'
    runs-on: ubuntu-latest
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v4
        with: { fetch-depth: 0 }
      - uses: actions/setup-python@v5
        with: { python-version: "3.11", cache: pip, cache-dependency-path: constraints.txt }
      - uses: actions/cache@v4
        with:
          path: .asv/results
          key: asv-results-${{ github.sha }}
          restore-keys: asv-results-
      - run: make install
      # Each runner has a new host name; one fixed name keeps the history on one graph.
      - run: .venv/bin/asv machine --yes --machine github-runner
      - run: make dashboard COMMITS=1 ARGS="--machine github-runner"
      - uses: actions/upload-artifact@v4
        with: { name: asv-dashboard, path: .asv/html, include-hidden-files: true }
