# The first four targets make .venv if need be. PYTHON=/path/to/python3 chooses its interpreter.

BIN := .venv/bin
export OMP_NUM_THREADS := 1
export OPENBLAS_NUM_THREADS := 1

.PHONY: demo test bench lint setup check-package check-oldest check-image

demo: setup
	$(BIN)/fehomog cell demos/benchmark.toml --out results/demo
	$(BIN)/fehomog plot results/demo

test: setup
	$(BIN)/python -m pytest -n 2 $(ARGS)

bench: setup
	$(BIN)/python -m benchmarks $(ARGS)

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

setup:
	@bash scripts/setup.sh

# Install the last commit from a wheel and from a git URL, each into a new environment, and solve there.
check-package:
	bash scripts/check-package.sh

# Run the tests against the oldest dependencies that pyproject.toml allows.
check-oldest:
	bash scripts/check-oldest.sh $(ARGS)

# Build the container image and run the demos in it. Needs root, buildah and debootstrap.
check-image:
	bash docker/check.sh
