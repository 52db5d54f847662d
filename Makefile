# Each target sets up what it needs in a virtual environment of its own.
PYTHON ?= python3
VENV ?= .venv
# The PyTorch release that the tests are run against.
TORCH ?= torch==2.13.0
# Add cuda12 or cuda13 to test CuPy.
EXTRAS ?= dev,bench
# Further packages to install.
ALSO ?=
# Set it to $(VENV), with docs among the EXTRAS, to build the site without a second environment.
DOCS_VENV ?= $(VENV)-docs

# The packages are compiled as they are first imported, which is far less work than compiling all.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo quick test test-lowest check-dpnp lint golden docs tutorial

demo: $(VENV)-demo/ready
	$(VENV)-demo/bin/python -m crm_xp.demo

test: $(VENV)/ready
	OMP_NUM_THREADS=1 $(VENV)/bin/python -m pytest -q -n auto

quick: $(VENV)/ready
	OMP_NUM_THREADS=1 $(VENV)/bin/python -m pytest -q -n auto -m "not slow"

# Newer pyparsing and pytest warn of what the oldest matplotlib and scikit-learn do.
test-lowest:
	$(PYTHON) -m venv --clear $(VENV)-lowest
	$(VENV)-lowest/bin/python -m pip install --quiet "$(TORCH)" -e ".[$(EXTRAS)]" "pyparsing<3.3" "pytest<9" \
		$$(grep -oE '"[][a-z0-9,-]+>=[0-9.]+"' pyproject.toml | grep -vE 'hatchling|torch|cupy|onnx|mkdoc' | tr -d '"' | sed 's/>=/==/')
	OMP_NUM_THREADS=1 $(VENV)-lowest/bin/python -m pytest -q -n auto

# Intel's OpenCL runtime makes the CPU an asynchronous device with kernels of its own. Linux on x86-64.
check-dpnp: $(VENV)-dpnp/ready
	OCL_ICD_FILENAMES=$(abspath $(<D))/lib/libintelocl.so LD_LIBRARY_PATH=$(abspath $(<D))/lib \
		$(<D)/bin/python -m crm_xp.check dpnp

golden: $(VENV)/ready
	$(VENV)/bin/python -m tests.golden_refits

# Open site/index.html. Its search needs a server: python -m http.server -d site
docs: $(DOCS_VENV)/ready
	$(DOCS_VENV)/bin/python -m mkdocs build --strict

# Runs the tutorial, and writes its output and figures into docs/.
tutorial: $(VENV)/ready
	$(VENV)/bin/python -m tests.project.test_docs

lint: $(VENV)/ready
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy

$(VENV)-demo/ready: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet -e .
	touch $@

$(VENV)-docs/ready: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet -e ".[docs]"
	touch $@

$(VENV)-dpnp/ready: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet -e . dpnp intel-opencl-rt
	touch $@

$(VENV)/ready: pyproject.toml
	$(PYTHON) -m venv $(@D)
	@# uv is faster, but does not read pip's settings, which may lead to a CPU build of PyTorch.
	$(@D)/bin/python -m pip install --quiet --no-compile --no-deps uv "$(TORCH)"
	$(@D)/bin/python -m uv pip install --quiet "$(TORCH)" -e ".[$(EXTRAS)]" $(ALSO)
	touch $@
