# The tests on each system, at both ends of the versions that setup.cfg allows.
name: tests

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  everything:
    runs-on: ubuntu-latest
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: .ci/run

  range:
    name: ${{ matrix.os }}, ${{ matrix.end }}
    runs-on: ${{ matrix.os }}
    timeout-minutes: 60
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, macos-latest, windows-latest]
        end: [oldest, newest]
        include:
          - end: oldest
            python: "3.10"
            pins: --constraint .ci/oldest.txt
          - end: newest
            python: "3.14" # the latest for which all dependencies have wheels
            pins: ""
    env:
      PYTHONUTF8: "1" # the tests read sources and docs that have Greek letters
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - run: python -m pip install --no-cache-dir ${{ matrix.pins }} --editable ".[test]"
      - run: python -m pytest -n 2 --quiet
