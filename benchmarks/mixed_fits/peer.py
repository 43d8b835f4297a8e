"""Running glmmTMB, by way of `with_glmmtmb.R` and a temporary folder."""

import json
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from benchmarks.mixed_fits.models import MixedModel

_SCRIPT = Path(__file__).with_name("with_glmmtmb.R")


def fit_in_r(jobs: Sequence[tuple[MixedModel, pd.DataFrame]]) -> list[dict[str, Any]]:
    """Fit each model to its data with glmmTMB, all in one fresh R process.

    Returns:
        A record for each job. It has `error` alone if the fit failed. Otherwise it has
        `log_likelihood`, `seconds`, the process's `peak_bytes`, `is_sound` (whether the fit
        converged with a positive definite Hessian), and the `estimates` and `ses` of the
        coefficients of the mean and then of the zeros. A number that R lacks is None.
    """
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for number, (_, data) in enumerate(jobs, start=1):
            data.to_csv(folder / f"{number}.csv", index=False)
        requests = [model._asdict() for model, _ in jobs]
        (folder / "requests.json").write_text(json.dumps(requests))
        subprocess.run(["Rscript", _SCRIPT, folder], check=True)
        return list(json.loads((folder / "fits.json").read_text()))
