import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from support import EXAMPLE_FILE, example, quietly
from typer.testing import CliRunner

import cpssim
from cpssim.cli import app
from cpssim.logs import read_log
from cpssim.studies.identification import identify

SWEEP = """
[controller]
kind = "track"
reference = 2.0

[sweep]
"estimator.kind" = ["gradient", "newton", "joint"]
"""


@pytest.mark.slow
def test_a_trace_gives_back_its_runs_estimate(cli, tmp_path):
    (tmp_path / "s.toml").write_text(EXAMPLE_FILE + SWEEP)
    runs = cpssim.run(tmp_path / "s.toml", steps=1500, trace=True, out=tmp_path / "out").runs
    for _, run in runs[runs.run == 0].iterrows():
        options = "--scenario", "s.toml", "--cell", int(run.cell), "--json"
        found = json.loads(cli("identify", "out/trace.csv", *options).stdout)
        expected = run[["theta_1", "theta_2", "p_hat", "q_hat"]].tolist()
        assert [*found["theta"], found["p"], found["q"]] == pytest.approx(expected, abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("damage", "complaint"),
    [
        (lambda log: log.drop(columns="bit_received"), "bit_received"),
        (lambda log: log.drop(columns="phi_2"), "1 phi columns"),
        (lambda log: log.assign(phi_1=log.phi_1.where(log.step != 5)), "line 6"),
        (lambda log: pd.concat([log, log.assign(cell=1)]), "--cell"),
        (lambda log: log.assign(phi_1=1e200), "exceeds 1e+30"),
    ],
)
def test_a_bad_log_is_explained(cli, tmp_path, damage, complaint):
    (tmp_path / "s.toml").write_text(EXAMPLE_FILE)
    damage(cpssim.run(tmp_path / "s.toml", trace=True).trace).to_csv(tmp_path / "log.csv")
    message = cli("identify", "log.csv", "--scenario", "s.toml", status=2).stderr
    assert "log.csv" in message
    assert complaint in message


def identified(folder, log, text):
    (folder / "s.toml").write_text(text)
    log.to_csv(folder / "log.csv", index=False)
    return identify(read_log(folder / "log.csv"), folder / "s.toml", {}, None)


def test_headers_in_other_spellings_are_not_passed_over(tmp_path):
    log = quietly(example(), trace=True).trace
    names = {"phi_1": "PHI1 (V)", "probe_sent": "Probe sent", "probe_received": "probeReceived"}
    plain, spelt = (identified(tmp_path, one, "") for one in (log, log.rename(columns=names)))
    assert spelt.vector() == plain.vector()


def test_a_noise_that_varies_follows_the_logs_steps(tmp_path):
    text = "controller.std = 1\nestimator = { kind = 'gradient', bounds = [-6, 6] }\n[plant]\n"
    late = quietly(example(), trace=True).trace[100:]
    jump = "noise.std = { kind = 'step', before = 1, after = 3, start = 100 }"
    steady, jumped = (identified(tmp_path, late, text + noise) for noise in ("noise.std = 3", jump))
    assert jumped.vector() == pytest.approx(steady.vector())


@pytest.mark.slow
def test_a_networks_trace_needs_its_network(cli, tmp_path):
    links = (
        'links = [{ from = "a", to = "centre", attacker.p = 0.3 }, { from = "b", to = "centre" }]'
    )
    text = f'plant.theta = [1.0]\ninsertion = {{}}\n[network]\nsensors = ["a", "b"]\n{links}'
    (tmp_path / "net.toml").write_text(text)
    result = quietly(tmp_path / "net.toml", steps=200, runs=1, trace=True)
    with pytest.raises(cpssim.InputError, match="several sensors"):
        identified(tmp_path, result.trace, "")
    found = json.loads(cli("identify", "log.csv", "--scenario", "net.toml", "--json").stdout)
    expected = result.runs[["p_hat_1", "p_hat_2"]].iloc[0].tolist()
    assert [route["p"] for route in found["routes"]] == pytest.approx(expected)


def test_what_had_to_be_assumed_is_said(tmp_path):
    log = quietly(example(), trace=True).trace[["phi_1", "phi_2", "bit_received"]]
    cell, trust = identified(tmp_path, log, 'sweep."sensor.threshold" = [0, 1]').warnings
    assert "--cell" in cell
    assert "every bit is trusted" in trust
    assert not identified(tmp_path, log, 'estimator.rates = "ignored"').warnings


PROBIT = 'sensor.threshold = 0\nestimator = {{ kind = "{}", rates = "ignored" }}'


def table_of(regressors, bits):
    names = [f"phi_{i + 1}" for i in range(regressors.shape[1])]
    return pd.DataFrame(regressors, columns=names).assign(bit_received=np.asarray(bits, int))


def test_a_textbook_probit_gives_statsmodels_numbers(tmp_path):
    data = sm.datasets.spector.load()
    regressors = sm.add_constant(data.exog.to_numpy())
    found = identified(tmp_path, table_of(regressors, data.endog), PROBIT.format("likelihood"))
    expected = sm.Probit(data.endog.to_numpy(), -regressors).fit(disp=0)
    assert found.vector() == pytest.approx(expected.params)
    assert found.vector("_se") == pytest.approx(expected.bse)
    assert not found.warnings


@pytest.mark.slow
def test_separation_is_told_on_the_terminal_in_json_and_in_the_folder(cli, tmp_path):
    regressors = np.random.default_rng(0).normal(size=(3000, 2))
    log = table_of(regressors, regressors @ [3, -1] <= 0)
    (said,) = identified(tmp_path, log, PROBIT.format("joint")).warnings
    assert "Only θ's direction is known" in said
    log.loc[1, "bit_received"] ^= 1
    (said,) = identified(tmp_path, log, PROBIT.format("joint")).warnings
    assert "no longer determine θ" in said  # not separated, but one bit cannot fix θ's length

    (said,) = identified(tmp_path, log[2:], PROBIT.format("likelihood")).warnings
    assert "Only θ's direction is known" in said
    done = cli("identify", "log.csv", "--scenario", "s.toml", "--json", "--out", "out")
    answer = json.loads(done.stdout)
    stored = json.loads((tmp_path / "out" / "manifest.json").read_text("utf-8"))
    assert answer["warnings"] == stored["warnings"] == [said]
    assert answer["theta_se"] == [None, None]
    assert done.stderr.count("separated") == 1


@pytest.fixture
def answer(tmp_path, monkeypatch):
    """A command's JSON from within this process, which is far quicker than `cli`."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        done = CliRunner().invoke(app, [*map(str, arguments), "--json"], catch_exceptions=False)
        return json.loads(done.stdout)

    return run


@pytest.fixture
def plain(tmp_path):
    """A log of two inputs with a gap, its regressors of order 2, and its outputs."""
    rng = np.random.default_rng(0)
    log = pd.DataFrame({"load": rng.normal(size=3000), "rpm": rng.normal(1500, 300, 3000)})
    log.loc[100, "load"] = np.nan
    lagged = pd.concat([log.load, log.load.shift(), log.rpm, log.rpm.shift()], axis=1)
    output = lagged @ np.array([3, -1, 0.01, -0.004]) - 4 + 2 * rng.normal(size=3000)
    hidden = rng.random(3000) < 0.3
    log = log.assign(over=output > 6, low=1 * (output <= 6), reported=(output > 6) & ~hidden)
    log.assign(cell=rng.random(3000)).to_csv(tmp_path / "log.csv", index=False)
    return lagged.dropna().to_numpy(), output.dropna().to_numpy()


PLAIN = "identify", "log.csv", "--inputs", "load,rpm", "--order", 2, "--threshold", 6
MODEL = "--offset", "--noise-std", 2


@pytest.mark.slow
@pytest.mark.parametrize(("bit", "side"), [("low", "below"), ("over", "above")])
def test_a_plain_log_gives_statsmodels_numbers(cli, plain, bit, side):
    regressors, output = plain
    design = -sm.add_constant(regressors, prepend=False) / 2
    expected = sm.Probit(1 * (output <= 6), design, offset=np.full(len(output), 3)).fit(disp=0)
    done = cli(*PLAIN, *MODEL, "--bit", bit, "--one-means", side, "--json")
    found = json.loads(done.stdout)
    assert found["theta"] == pytest.approx(expected.params, rel=1e-4)
    assert found["theta_se"] == pytest.approx(expected.bse, rel=0.05)
    assert found["terms"] == ["load[k]", "load[k-1]", "rpm[k]", "rpm[k-1]", "offset"]
    assert (found["one_means"], found["assumed_noise_std"]) == (side, 2)
    assert "lines 102 to 103" in done.stderr
    assert "constant" not in done.stderr


@pytest.mark.slow
def test_what_was_assumed_of_a_plain_log_is_said(cli, plain):
    done = cli(*PLAIN, "--bit", "over")
    assert "A 1 is read as an output at or below the threshold" in done.stdout
    assert "deviation 1" in done.stdout
    assert "--one-means" in done.stderr


def test_p_is_the_chance_that_the_logs_own_1_is_lost(answer, plain):
    def found(rates):
        options = "--bit", "reported", "--one-means", "above", "--set", f"estimator.rates={rates}"
        return answer(*PLAIN, *MODEL, *options)

    fitted, given = found("fitted"), found("{p=0.3,q=0}")
    assert fitted["p"] == pytest.approx(0.3, abs=3 * fitted["p_se"])
    assert (given["p"], given["q"]) == (0.3, 0)
    assert given["theta"][0] == pytest.approx(3, abs=3 * given["theta_se"][0])


def test_an_inverted_trace_gives_the_same_theta(answer, tmp_path):
    (tmp_path / "s.toml").write_text(EXAMPLE_FILE)
    log, answers = quietly(tmp_path / "s.toml", trace=True).trace, []
    bits = ["bit_received", "probe_sent", "probe_received"]
    for side in ("below", "above"):
        log.to_csv(tmp_path / "log.csv", index=False)
        options = "--scenario", "s.toml", "--one-means", side
        answers.append(answer("identify", "log.csv", *options))
        log[bits] = 1 - log[bits]
    below, above = answers
    assert (above["theta"], above["p"], above["q"]) == (below["theta"], below["q"], below["p"])


@pytest.mark.parametrize(
    ("options", "hint"),
    [
        ("--bit low --threshold 6", "--inputs A,B"),
        ("--inputs load --threshold 6", "--bit"),
        ("--inputs load --bit low", "--threshold C"),
        ("--inputs load,low --bit low --threshold 6", "both the bit and an input"),
        ("--inputs load --bit low --threshold 6 --order 600", "lower order"),
        ("--inputs load --bit low --threshold 6 --noise-std 0", "above 0"),
        ("--order 2", "applies to plain inputs"),
    ],
)
def test_bad_options_are_explained(answer, plain, options, hint):
    with pytest.raises(cpssim.InputError, match=hint):
        answer("identify", "log.csv", *options.split())
