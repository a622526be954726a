# Each target sets up what it needs in $(VENV), on a machine with only Python 3.11 or later and make.
PYTHON ?= python3
VENV ?= .venv
LOWEST = .venv-lowest
export PATH := $(abspath $(VENV))/bin:$(PATH)

PYTEST = -m pytest -q -n auto --maxprocesses 4 --dist loadfile
UV = "$(VENV)/bin/uv" --system-certs

.PHONY: demo test test-slow test-lowest fuzz lint docs bench paper

demo: $(VENV)/.with-all
	bash pipelines/demo.sh

test: $(VENV)/.with-test
	"$(VENV)/bin/python" $(PYTEST) -m 'not slow' $(TESTS)

test-slow: $(VENV)/.with-test
	"$(VENV)/bin/python" $(PYTEST) -m slow $(TESTS)

test-lowest: $(LOWEST)/.with-test
	PATH="$(abspath $(LOWEST))/bin:$$PATH" "$(LOWEST)/bin/python" $(PYTEST) -m 'not slow' $(TESTS)

fuzz: $(VENV)/.with-test
	"$(VENV)/bin/python" -m tests.fuzz $(FUZZ)

lint: $(VENV)/.with-lint $(VENV)/.with-all
	"$(VENV)/bin/ruff" check .
	"$(VENV)/bin/ruff" format --check .
	"$(VENV)/bin/mypy"
	"$(VENV)/bin/lint-imports"
	npx --yes --package typescript@5.9 tsc --project stpdask/viewer/page

docs: $(VENV)/.with-docs
	rm -rf site
	"$(VENV)/bin/python" -m sphinx --quiet --fail-on-warning docs site
	@echo "Open site/index.html"

bench: $(VENV)/.with-bench
	"$(VENV)/bin/python" -m benchmarks $(BENCH)

paper: $(VENV)/.with-all
	bash pipelines/paper.sh

$(VENV)/pyvenv.cfg:
	"$(PYTHON)" -m venv "$(VENV)"

$(VENV)/.with-%: pyproject.toml | $(VENV)/pyvenv.cfg
	"$(VENV)/bin/python" -m pip install -q -e ".[$*]"
	"$(VENV)/bin/python" -m compileall -q stpdask
	touch "$@"

# Every direct dependency at the lowest version that pyproject.toml allows; the tests' tools may not raise one.
$(LOWEST)/.with-test: pyproject.toml $(VENV)/.with-lint
	"$(PYTHON)" -m venv --clear "$(LOWEST)"
	$(UV) pip compile -q --python "$(LOWEST)" --resolution lowest-direct --extra all pyproject.toml -o "$(LOWEST)/lowest.txt"
	$(UV) pip install -q --python "$(LOWEST)" --compile-bytecode --constraint "$(LOWEST)/lowest.txt" -e ".[test]"
	touch "$@"
