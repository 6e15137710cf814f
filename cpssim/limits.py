"""Sizes beyond which a request is refused at once. All lie well above real use."""

PARAMETERS = 512
STEPS = 1_000_000_000
RUNS = 10_000_000  # over all cells
CELLS = 10_000
TRIALS = 100_000  # of one cell's search
VARIED_KEYS = 100
SENSORS = 2_000
LEVELS = 64  # of a sensor
WORD_BITS = 15
TRACE_VALUES = 200_000_000
SCENARIO_BYTES = 2_000_000
WORKERS = 1_024
MAGNITUDE = 1e30  # of any number in a scenario, so that sums of squares stay finite
