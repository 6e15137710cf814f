"""What a study's figures and tables call its columns, unless the user labels them.

A label replaces these words, so a heading that is not taken from here would not get it.
"""

from cpssim.report.common.labels import subscript

PARAMETERS_DRAWN = 6


class Heading:
    def __init__(self, full: str, brief: str = "", drawn: str = "") -> None:
        """`brief` heads a column of a wide table, and `drawn` stands in a figure."""
        self.full, self.brief, self.drawn = full, brief or full, drawn or full


HEADINGS = {
    "mse": Heading("mean squared error", "MSE"),
    "mse_bound": Heading("Cramér–Rao bound", "bound"),
    "squared_error": Heading("squared error"),
    "coverage": Heading("coverage of 95% intervals", "coverage"),
    "coverage_anytime": Heading("coverage of anytime intervals"),
    "p_hat": Heading("p estimated", drawn="estimate of p"),
    "q_hat": Heading("q estimated", drawn="estimate of q"),
    "noise_std_hat": Heading("noise deviation fitted", "fitted σ"),
    "tracking_cost": Heading("tracking cost J"),
    "tracking_median": Heading("median J", drawn="median tracking cost J"),
    "tracking_worst": Heading("worst J"),
    "state_mse": Heading("squared error of the state"),
    "state_mse_median": Heading("median squared error of the state", "median state error"),
    "control_cost_median": Heading("median control cost", "median cost"),
    "unsafe_share": Heading("time unsafe", drawn="time unsafe (%)"),
    "unsafe_rate": Heading("runs unsafe"),
    "first_unsafe_step": Heading("first unsafe step"),
    "divergence_rate": Heading("runs that diverged"),
    "detection_rate": Heading("detected", drawn="runs that detect the attack"),
    "detection_delay": Heading("delay", drawn="mean delay of a detection (steps)"),
    "false_alarm_rate": Heading("false alarms", drawn="runs with a false alarm"),
    "true_positive_rate": Heading("runs with an alarm from the onset on"),
    "bits_flipped": Heading("bits flipped", "flipped"),
    "bits_dropped": Heading("bits dropped", "dropped"),
    "bits_injected": Heading("bits injected", "injected"),
    "communication_rate": Heading("communication rate", "packets/step"),
    "probes_per_measurement": Heading("probes a measurement", "probes/bit"),
    "failed_runs": Heading("failed runs"),
    **{
        f"theta_{n}": Heading(f"estimate of θ{subscript(n)}")
        for n in range(1, PARAMETERS_DRAWN + 1)
    },
}
