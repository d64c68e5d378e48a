WARPLAB = target/release/warplab

.PHONY: build demo test lint tools

build:
	cargo build --release --locked

# Generates, verifies, runs and reports the quick start, on a GPU if there is one.
demo: build
	@command -v ptxas >/dev/null || scripts/require.sh pip3=python3-pip
	$(WARPLAB) setup
	$(WARPLAB) campaign examples/quickstart.toml --out warplab-out

# The tests call the real assembler, compilers and browser.
tools:
	scripts/require.sh pip3=python3-pip gcc=gcc patch=patch clang=clang chromium=chromium
	cargo run --locked -- setup

test: tools
	cargo test --locked --workspace --no-fail-fast

lint:
	cargo fmt --all --check
	cargo check --locked --workspace
	cargo clippy --locked --workspace --all-targets -- -D warnings
