import io

import numpy as np
from matplotlib.image import imread

from cpssim.report.common import page
from cpssim.report.common.style import new_figure, paper_style


@paper_style()
def small_figure():
    figure, axes = new_figure(1, 2, width=4, height=2)
    axes[0, 0].plot([0, 1], label="θ₁, Cramér–Rao")
    figure.legend(loc="outside lower center")
    figure.colorbar(axes[0, 1].imshow(np.eye(3)))
    return figure


def test_the_png_is_what_savefig_would_write():
    plain = io.BytesIO()
    small_figure().savefig(plain, format="png")
    plain.seek(0)
    ours = imread(io.BytesIO(page.png_and_pdf(small_figure())[0]))
    np.testing.assert_array_equal(ours, imread(plain))
