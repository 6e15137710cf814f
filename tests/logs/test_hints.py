"""Those who need a value in every row say what stood in its place."""

import pandas as pd
import pytest
from support import EXAMPLE_FILE

import cpssim
from cpssim.logs import read_log
from cpssim.studies.identification import identify

LOG = pd.DataFrame({"phi_1": [0.5, -1, 2, 1], "phi_2": [0, 0.5, -1, 2], "bit_received": [0, 1] * 2})


def identified(path):
    (path.parent / "s.toml").write_text(EXAMPLE_FILE)
    return identify(read_log(path), path.parent / "s.toml", {}, None)


def played(path):
    plant = {"file": path, "inputs": ["phi_1"], "output": "phi_2", "gaps": "refuse"}
    return cpssim.Scenario(plant=plant)


@pytest.mark.parametrize("use", [identified, played])
@pytest.mark.parametrize(
    ("cells", "complaint"),
    [
        ([0.5, "about 1.92", 2, 1], "line 3, column 'phi_1': 'about 1.92' is not a number"),
        ([0.5, "=B2", 2, 1], "line 3, column 'phi_1': its formula has no stored value"),
        (["=B2"] * 4, "line 2, column 'phi_1': its formula has no stored value"),
    ],
)
def test_a_cell_that_is_not_empty(tmp_path, use, cells, complaint):
    LOG.assign(phi_1=cells).to_excel(tmp_path / "log.xlsx", index=False)
    with pytest.raises(cpssim.InputError, match=complaint):
        use(tmp_path / "log.xlsx")


def test_a_column_that_identify_needs_is_not_replaced_by_another(tmp_path):
    LOG.rename(columns={"bit_received": "probe_received"}).to_csv(tmp_path / "log.csv")
    with pytest.raises(cpssim.InputError, match=r"no column 'bit_received'\. Add it"):
        identified(tmp_path / "log.csv")
