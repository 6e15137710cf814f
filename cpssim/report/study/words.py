"""What a study's figures and tables call its columns, unless the user labels them.

A label replaces these words, so a heading that is not taken from here would not get it.
"""

from cpssim.report.common.labels import subscript

PARAMETERS_DRAWN = 6


class Words:
    def __init__(self, full: str, brief: str = "", drawn: str = "") -> None:
        """`brief` heads a column of a wide table, and `drawn` stands in a figure."""
        self.full, self.brief, self.drawn = full, brief or full, drawn or full


WORDS = {
    "mse": Words("mean squared error", "MSE"),
    "mse_bound": Words("Cramér–Rao bound", "bound"),
    "squared_error": Words("squared error"),
    "coverage": Words("coverage of 95% intervals", "coverage"),
    "coverage_anytime": Words("coverage of anytime intervals"),
    "p_hat": Words("p estimated", drawn="estimate of p"),
    "q_hat": Words("q estimated", drawn="estimate of q"),
    "noise_std_hat": Words("noise deviation fitted", "fitted σ"),
    "tracking_cost": Words("tracking cost J"),
    "tracking_median": Words("median J", drawn="median tracking cost J"),
    "tracking_worst": Words("worst J"),
    "state_mse": Words("squared error of the state"),
    "state_mse_median": Words("median squared error of the state", "median state error"),
    "control_cost_median": Words("median control cost", "median cost"),
    "unsafe_share": Words("time unsafe", drawn="time unsafe (%)"),
    "unsafe_rate": Words("runs unsafe"),
    "first_unsafe_step": Words("first unsafe step"),
    "divergence_rate": Words("runs that diverged"),
    "detection_rate": Words("detected", drawn="runs that detect the attack"),
    "detection_delay": Words("delay", drawn="mean delay of a detection (steps)"),
    "false_alarm_rate": Words("false alarms", drawn="runs with a false alarm"),
    "true_positive_rate": Words("runs with an alarm from the onset on"),
    "bits_flipped": Words("bits flipped", "flipped"),
    "bits_dropped": Words("bits dropped", "dropped"),
    "bits_injected": Words("bits injected", "injected"),
    "communication_rate": Words("communication rate", "packets/step"),
    "probes_per_measurement": Words("probes a measurement", "probes/bit"),
    "failed_runs": Words("failed runs"),
    **{f"theta_{n}": Words(f"estimate of θ{subscript(n)}") for n in range(1, PARAMETERS_DRAWN + 1)},
}
