PYTHON ?= python3
BIN := .venv/bin
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
# Installs into the environment of the given Python. Set UV to uv's path, and that does it many times faster.
install = $(if $(UV),$(UV) pip install --python $(1),$(BIN)/pip --python $(1) install) --quiet

.PHONY: demo test test-kafka-3 soak simulate lint format schemas kafka bench-reward bench-vw bench-solve bench-goals bench-scaling bench-age bench-broker bench-shards bench-operating bench-holds bench-accounts bench-subjects bench-logs

demo: .venv/.run  ## Watch Satchel learn on simulated traffic
	$(BIN)/satchel demo

test: .venv/.test .venv/litellm/.ready .venv/litellm-new/.ready  ## Every test; those on a real Kafka broker need Java 17 and Maven
	@# The tests start hundreds of processes, which must not each compile the modules again.
	PYTHONDONTWRITEBYTECODE= $(ONE_THREAD) $(BIN)/pytest -n 3 --dist loadgroup $(ARGS)

.PHONY: test-long
test-long:  ## Every test, with all the seeds of the statistical ones and with no process forked from a server
	LONG=1 COLD_START=1 $(MAKE) test

test-kafka-3: .venv/.test  ## The tests that use a broker, on Kafka 3.9
	KAFKA_VERSION=3.9.1 FAIL_ON_SKIP=1 $(BIN)/pytest -m 'kafka and not soak' $(ARGS)

soak: .venv/.test  ## Twenty kill -9 and a broker restart, under load and audited
	KILLS=20 COLD_START=1 FAIL_ON_SKIP=1 $(BIN)/pytest tests/service/test_faults.py tests/http/test_kills.py -m '' -k 'kill_9 or broker_restart or every_answer'

.PHONY: soak-gateway
soak-gateway: .venv/.test .venv/litellm/.ready  ## Every kind of call through a LiteLLM proxy, with Satchel away for 30 s
	OUTAGE_SECONDS=30 FAIL_ON_SKIP=1 $(BIN)/pytest tests/litellm_plugin/test_routes.py -k outage -s

.PHONY: soak-cluster
soak-cluster: .venv/.test  ## Three brokers and two workers, with thirty kills and a frozen broker, audited
	$(ONE_THREAD) COLD_START=1 FAIL_ON_SKIP=1 $(BIN)/pytest tests/service/test_cluster_soak.py -m '' -s

FIRST ?= 0
COUNT ?= 10000
simulate: .venv/.test  ## Seeds of the crash simulator
	cd tests && $(ONE_THREAD) ../$(BIN)/python -m support.simulator $(FIRST) $(COUNT)

.PHONY: ledger
ledger: .venv/.test  ## Random runs against the ledger's independent model; COUNT seeds from FIRST
	FIRST_LEDGER_SEED=$(FIRST) LEDGER_SEEDS=$(COUNT) $(ONE_THREAD) $(BIN)/pytest tests/core/test_ledger_properties.py -k agree

lint: .venv/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

format: .venv/.lint
	$(BIN)/ruff check --fix .
	$(BIN)/ruff format .

schemas: .venv/.run  ## Write schemas/ again from the models
	$(BIN)/python -m satchel.contract.schemas schemas
	$(BIN)/python -m satchel.service.http.openapi schemas

.PHONY: dashboard
dashboard: .venv/.test  ## Write the Grafana dashboard again from its generator
	$(BIN)/python deploy/grafana/dashboard.py deploy/grafana/satchel.json

kafka:  ## A throw-away broker on 127.0.0.1:9092
	$(PYTHON) tests/support/broker.py

bench-reward: .venv/.run  ## Reward beside a simple baseline, on generated problems; ARGS names some of them
	$(ONE_THREAD) $(BIN)/python -m benchmarks.reward $(ARGS)

bench-vw: .venv/.test  ## Reward and speed beside Vowpal Wabbit; ARGS=reward, speed or listings runs one, and --tune tunes again
	$(ONE_THREAD) $(BIN)/python -m benchmarks.vowpal_wabbit $(ARGS)

bench-solve: .venv/.run  ## A solve's time after one and after ten million rounds
	$(ONE_THREAD) $(BIN)/python -m benchmarks.solve_cost

bench-goals: .venv/.run  ## Objectives and constraints against known optima
	$(ONE_THREAD) $(BIN)/python -m benchmarks.goals $(ARGS)

bench-scaling: .venv/.run  ## Regret and oracle calls of the paper's solvers, against the horizon
	$(ONE_THREAD) $(BIN)/python -m benchmarks.scaling $(ARGS)

bench-age: .venv/.test  ## Restart time on a real broker after a million rounds, and memory up to ten million
	PYTHONPATH=tests $(ONE_THREAD) $(BIN)/python -m benchmarks.service.age $(ARGS)

bench-broker: .venv/.test  ## Rate and latency through a real broker, beside a bare loop
	PYTHONPATH=tests $(ONE_THREAD) $(BIN)/python -m benchmarks.service.broker

.PHONY: bench-http
bench-http: .venv/.test  ## The HTTP API's rate and latency on both buses, beside an empty handler and a bare transaction
	PYTHONPATH=tests $(ONE_THREAD) $(BIN)/python -m benchmarks.service.http_api $(ARGS)

bench-shards: .venv/.test  ## Reward and spend on eight shards, beside one
	PYTHONPATH=tests $(ONE_THREAD) $(BIN)/python -m benchmarks.ledger.shards

bench-operating: .venv/.run  ## Renewing budgets, a change of rewards, expected holds and the regret bounds
	$(ONE_THREAD) $(BIN)/python -m benchmarks.operating $(ARGS)

.PHONY: bench-rollout
bench-rollout: .venv/.run  ## How often the lift's interval misses the truth
	$(ONE_THREAD) $(BIN)/python -m benchmarks.rollout $(ARGS)

bench-holds: .venv/.run  ## How often expected holds pass a budget, on 1,000 random problems
	$(ONE_THREAD) $(BIN)/python -m benchmarks.ledger.holds $(ARGS)

bench-accounts: .venv/.run  ## Time and memory with 100,000 accounts, beside 100
	$(ONE_THREAD) $(BIN)/python -m benchmarks.ledger.accounts

bench-subjects: .venv/.run  ## Time and memory with a million subjects, beside a thousand
	$(ONE_THREAD) $(BIN)/python -m benchmarks.ledger.subjects

bench-logs: .venv/.run  ## The intervals of `satchel evaluate`, its time and memory, and a warm start
	PYTHONPATH=tests $(ONE_THREAD) $(BIN)/python -m benchmarks.logs $(ARGS)

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Satchel needs Python 3.11 or newer: make PYTHON=python3.12 ...")'
	$(PYTHON) -m venv .venv

.venv/.run: pyproject.toml | $(BIN)/pip
	$(call install,$(BIN)/python) --editable .
	@touch $@

# LiteLLM's proxy would hold rich and import-linter back, so it gets an environment of its own.
# Newer releases have another Router, which is tested in a second one.
LITELLM_VERSION ?= 1.108.22
NEW_LITELLM_VERSION ?= 1.114.2
.venv/litellm/.ready: LITELLM = litellm[proxy]==$(LITELLM_VERSION)
.venv/litellm-new/.ready: LITELLM = litellm==$(NEW_LITELLM_VERSION)
.venv/litellm/.ready .venv/litellm-new/.ready: pyproject.toml | $(BIN)/pip
	$(PYTHON) -m venv --without-pip $(@D)
	$(call install,$(@D)/bin/python) --no-compile --editable '.[litellm]' '$(LITELLM)'
	@touch $@

.venv/.%: pyproject.toml | $(BIN)/pip
	$(call install,$(BIN)/python) --editable '.[$*]'
	@touch $@

.PHONY: bench-checkpoints
bench-checkpoints: .venv/.test  ## A checkpoint's time when open rounds fill max_open_bytes; ARGS=--kafka for a real broker
	PYTHONPATH=tests $(ONE_THREAD) $(BIN)/python -m benchmarks.ledger.checkpoints $(ARGS)

.PHONY: bench-background
bench-background: .venv/.run  ## The slowest call during each solve of a background Agent, with eight threads
	$(ONE_THREAD) $(BIN)/python -m benchmarks.learning.background $(ARGS)

.PHONY: bench-serving
bench-serving: .venv/.run  ## One context beside the last release, a rollout's cost, and each spelling of an event
	$(ONE_THREAD) $(BIN)/python -m benchmarks.serving $(ARGS)

.PHONY: bench-speed
bench-speed: .venv/.run  ## Rounds per CPU second in process, and how time and memory grow with the problem
	$(ONE_THREAD) $(BIN)/python -m benchmarks.speed

.PHONY: bench-easy bench-ablation
bench-easy: COUNT = 200
bench-easy: .venv/.run  ## Reward on easy problems beside a table of counts; COUNT seeds from FIRST
	$(ONE_THREAD) $(BIN)/python -m benchmarks.learning.easy $(FIRST) $(COUNT)

bench-ablation: .venv/.run  ## Reward with and without each of the learner's mechanisms; ARGS names some of them
	$(ONE_THREAD) $(BIN)/python -m benchmarks.learning.ablation $(ARGS)

.PHONY: bench-requests
bench-requests: .venv/.run  ## Time by a request's candidates, text and embedding, and memory over a million ids and words
	$(ONE_THREAD) $(BIN)/python -m benchmarks.requests $(ARGS)

.PHONY: bench-shapes
bench-shapes: .venv/.run  ## What an event of each awkward shape costs, in deciding and in the solves after it
	$(ONE_THREAD) $(BIN)/python -m benchmarks.learning.shapes $(ARGS)

.PHONY: fuzz
fuzz: .venv/.test  ## Damaged tables, logs, files of events, records and HTTP requests; COUNT seeds from FIRST
	cd tests && $(ONE_THREAD) ../$(BIN)/python -m support.file_fuzzer $(FIRST) $(COUNT)
	cd tests && $(ONE_THREAD) ../$(BIN)/python -m support.wire_fuzzer $(FIRST) $(COUNT)

.PHONY: fuzz-events
fuzz-events: COUNT = 1000000
fuzz-events: .venv/.test  ## COUNT events, most of them damaged, through Agent and then through a worker with its learner
	cd tests && $(ONE_THREAD) ../$(BIN)/python -m support.event_fuzzer $(FIRST) $(COUNT)

# The last release, installed from this repository's history.
RELEASE ?= 4e8b87a
.venv/release-$(RELEASE)/.ready: | $(BIN)/pip
	$(PYTHON) -m venv --without-pip $(@D)
	git archive --prefix=source/ $(RELEASE) | tar -x -C $(@D)
	$(call install,$(@D)/bin/python) $(@D)/source
	@touch $@

.PHONY: upgrade
upgrade: export CLIENT_TIMEOUT ?= 5
upgrade: .venv/.test .venv/release-$(RELEASE)/.ready  ## Rolling edits, and rolling upgrades from the last release, audited
	RELEASED_PYTHON=$(abspath .venv/release-$(RELEASE)/bin/python) FAIL_ON_SKIP=1 $(ONE_THREAD) \
		$(BIN)/pytest tests/operations/test_rolling.py -m '' -s $(ARGS)

.PHONY: bench-campaigns bench-sampling
bench-campaigns: .venv/.test  ## The memory of thirty campaigns, and the others' latency while one is flooded
	PYTHONPATH=tests $(ONE_THREAD) $(BIN)/python -m benchmarks.service.campaigns $(ARGS)

bench-sampling: .venv/.test  ## The policy's age when the history grows ten times as fast as the learner reads
	PYTHONPATH=tests $(ONE_THREAD) $(BIN)/python -m benchmarks.service.sampling $(ARGS)

.PHONY: bench-keyed
bench-keyed: .venv/.run  ## What 200 random campaigns with a limit by key spend and earn, beside hindsight
	$(ONE_THREAD) $(BIN)/python -m benchmarks.ledger.keyed $(ARGS)
