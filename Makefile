PYTHON ?= python3
BIN := .venv/bin
export PATH := $(CURDIR)/$(BIN):$(PATH):/usr/sbin:/sbin

RUN_PACKAGES := iproute2 iputils-ping libbpf1
TEST_PACKAGES := bird2 busybox-static cpio ethtool frr kmod libyang2-tools nftables qemu-system-x86 systemd tcpdump tshark
INTEROP_PACKAGES := prometheus wireguard-tools
GET_VENV := tools/debian-packages python3-venv

.PHONY: setup help demo quick test interop lint bench soak fuzz docs picture proto constraints test-tools interop-tools

setup: .venv/installed ## Install lsrd in .venv, and the Debian packages that it runs with
	@tools/debian-packages $(RUN_PACKAGES)

help: ## List these targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "make %-12s %s\n", $$1, $$2 }' Makefile

demo: setup ## Show three routers at work in network namespaces
	$(BIN)/lsrd lab demo

quick: GET_VENV := { echo "$(PYTHON) cannot make a virtual environment: install python3-venv"; exit 1; }
quick: lint ## Lint, and run the tests that need no root, Go or Debian package
	$(BIN)/pytest -q -n 2 --dist loadfile --quick $(ARGS)

test: lint test-tools ## Lint, and run every test but those of `make interop`
	$(BIN)/pytest -n 4 --dist loadfile --no-loadscope-reorder --no-interop $(ARGS)

interop: interop-tools ## Run the slow tests against other programs and the newest kernel; ARGS go to pytest
	$(BIN)/pytest -m interop $(ARGS)

lint: .venv/installed ## Check style, types and the direction of imports
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: setup ## Measure lsrd beside FRR; ARGS=--help lists the options
	@tools/debian-packages busybox-static cpio ethtool frr kmod libyang2-tools qemu-system-x86
	$(BIN)/python -m bench $(ARGS)

soak: setup ## Inject faults under traffic, and compare random networks with plain IP; ARGS=--help
	@tools/debian-packages busybox-static cpio ethtool frr kmod nftables qemu-system-x86 wireguard-tools
	$(BIN)/python -m tests.soak $(ARGS)

fuzz: setup ## Fuzz each parser for a minute
	$(BIN)/uv pip install -q -p .venv -c constraints.txt atheris
	$(BIN)/python -m tests.fuzz $(ARGS)

docs: .venv/installed ## Regenerate the manual's pages that come from the YANG modules
	$(BIN)/python -m tools.coverage_page
	$(BIN)/python -m tools.schema_page

picture: setup ## Run the demo, and draw the README's picture from its output
	$(BIN)/python -m tools.demo_picture

proto: .venv/installed ## Regenerate the gRPC stubs
	$(BIN)/python proto/generate.py

constraints: .venv/installed ## Pin the newest versions of the dependencies
	$(BIN)/uv pip compile -q --upgrade --extra dev --no-header --no-annotate -o constraints.txt pyproject.toml

test-tools: setup $(BIN)/gnmic
	@tools/debian-packages $(TEST_PACKAGES)

interop-tools: test-tools $(BIN)/telegraf $(BIN)/python-aiognmi
	@tools/debian-packages $(INTEROP_PACKAGES)

$(BIN)/uv:
	@$(PYTHON) -c 'import ensurepip' 2>/dev/null || $(GET_VENV)
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q uv

.venv/installed: pyproject.toml hatch_build.py constraints.txt $(wildcard forwarding/dataplane/bpf/programs/*.[ch]) | $(BIN)/uv
	$(BIN)/uv pip install -q -p .venv --compile-bytecode --reinstall-package lsrd -c constraints.txt -e '.[dev]'
	@touch $@

$(BIN)/gnmic: tests/tools/gnmic/go.mod | $(BIN)/uv
	@tests/tools/gnmic/build $@

$(BIN)/telegraf: tests/tools/telegraf/go.mod tests/tools/telegraf/build | $(BIN)/uv
	@tests/tools/telegraf/build $@

$(BIN)/python-aiognmi: tests/tools/aiognmi/requirements.txt | $(BIN)/uv
	@tests/tools/aiognmi/build $@
