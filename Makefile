PYTHON ?= python3
BIN := .venv/bin
export PATH := $(CURDIR)/$(BIN):$(PATH):/usr/sbin:/sbin

RUN_PACKAGES := iproute2 iputils-ping libbpf1
TEST_PACKAGES := busybox-static cpio ethtool frr kmod libyang2-tools nftables qemu-system-x86 systemd tcpdump tshark

.PHONY: setup demo test lint bench soak fuzz proto constraints test-tools

setup: .venv/installed

demo: setup
	$(BIN)/lsrd lab demo

test: lint test-tools
	$(BIN)/pytest -n 4 --dist loadfile

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: setup
	@tools/debian-packages ethtool frr libyang2-tools
	$(BIN)/python -m bench $(ARGS)

soak: setup
	@tools/debian-packages frr nftables
	$(BIN)/python -m tests.soak $(ARGS)

fuzz: setup
	$(BIN)/uv pip install -q -p .venv -c constraints.txt atheris
	$(BIN)/python -m tests.fuzz $(ARGS)

proto: setup
	$(BIN)/python proto/generate.py

constraints: setup
	$(BIN)/uv pip compile -q --upgrade --extra dev --no-header --no-annotate -o constraints.txt pyproject.toml

test-tools: setup $(BIN)/gnmic
	@tools/debian-packages $(TEST_PACKAGES)

$(BIN)/uv:
	@$(PYTHON) -c 'import ensurepip' 2>/dev/null || tools/debian-packages python3-venv
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q uv

.venv/installed: pyproject.toml constraints.txt $(wildcard forwarding/dataplane/*/*.[ch]) | $(BIN)/uv
	@tools/debian-packages $(RUN_PACKAGES)
	$(BIN)/uv pip install -q -p .venv --compile-bytecode --reinstall-package lsrd -c constraints.txt -e '.[dev]'
	@touch $@

$(BIN)/gnmic: tests/tools/gnmic/go.mod | $(BIN)/uv
	@tests/tools/gnmic/build $@
