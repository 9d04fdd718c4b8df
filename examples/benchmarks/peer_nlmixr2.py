"""Our fits against nlmixr2's FOCEi and SAEM, by solves, CPU time and accuracy.

    micromamba create -n nlmixr2 -c conda-forge r-nlmixr2 c-compiler cxx-compiler make
    micromamba activate nlmixr2
    python examples/benchmarks/peer_nlmixr2.py [--quick] [--afresh]

It needs Linux, with that environment's `Rscript` and `cc` on the PATH. `--quick` makes only one fit
of ours, and needs neither. The models and nlmixr2's settings are in nlmixr2/fit.R.

Both tools solve the same ODEs, on one thread, from the same typical values, and give standard
errors. A run is one solve for one subject; those of FOCEi include the sensitivity equations. A
distance is the largest of any estimate from the exact one, in its standard errors. Times leave out
loading and compiling.
"""

import os
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from exact_likelihood import STUDIES, stored
from side_by_side import command_line, print_table, theoph
from threadpoolctl import threadpool_limits

import pymc_metamix as pmm

R_FILES = Path(__file__).with_name("nlmixr2")
SETTINGS = ("FOCEi", "FOCEi, tuned", "SAEM", "SAEM, tuned")
# Our runs vary much with the seed, so our rows are medians, with the worst distance.
SEEDS = range(1, 6)

TABLET = pmm.ODESimulator(
    lambda t, y, ka, V, CL: [-ka * y[0], ka * y[0] - CL / V * y[1]],
    lambda dose: [dose, 0.0],
    lambda t, y, V: y[1] / V,
)
OUTBREAK = pmm.ODESimulator(
    lambda t, y, beta, gamma: [-beta * np.exp(y[1]), beta * np.exp(y[0]) - gamma],
    lambda seeded: np.log(np.array([1e5, seeded]) / (1e5 + seeded)),
    lambda t, y: 1e5 * np.exp(y[1]),
)


def theophylline(t, ka, V, CL, Dose):
    return TABLET(t, ka=ka, V=V, CL=CL, dose=Dose)


def lag(t, ka, V, CL, tlag, dose):
    since, position = np.unique(np.maximum(t - tlag, 0), return_inverse=True)
    return TABLET(since, ka=ka, V=V, CL=CL, dose=dose)[position]


def studies():
    """By name, the arguments of `pmm.fit`, and each estimate's exact value and standard error."""
    case, exact = theoph()
    found = {"theophylline": (case | {"simulator": theophylline}, exact)}
    for name, simulator in (("lag", lag), ("epidemic", OUTBREAK)):
        found[name] = STUDIES[name]() | {"simulator": simulator}, stored()[name]["estimates"]
    return found


def ours(case, seed):
    start = time.process_time()
    fit = pmm.fit(**case | {"random_seed": seed, "progressbar": False})
    seconds = time.process_time() - start
    assert fit.converged
    return fit.estimates["estimate"].to_dict() | {"runs": fit.runs, "seconds": seconds}


def nonmem_table(case):
    data = case["data"]
    table = pd.DataFrame(
        {
            "ID": pd.factorize(data[case["subject"]])[0] + 1,
            "TIME": data[case["time"]].to_numpy(),
            "DV": data[case["observed"]].to_numpy(),
        }
    ).assign(AMT=0.0, EVID=0)
    for dose in case.get("inputs", ()):
        doses = table.assign(TIME=0.0, DV=np.nan, AMT=data[dose].to_numpy(), EVID=1)
        table = pd.concat([doses.drop_duplicates("ID"), table])
    return table.sort_values(["ID", "TIME"], kind="stable")


def theirs(name, case, setting):
    with tempfile.TemporaryDirectory() as folder:
        counter = Path(folder, "count_solves.so")
        source = R_FILES / "count_solves.c"
        subprocess.run(["cc", "-shared", "-fPIC", source, "-o", counter, "-ldl"], check=True)
        nonmem_table(case).to_csv(Path(folder, "data.csv"), index=False, na_rep="NA")
        subprocess.run(
            ["Rscript", R_FILES / "fit.R", name, setting],
            cwd=folder,
            env=os.environ | {"LD_PRELOAD": str(counter), "OPENBLAS_NUM_THREADS": "1"},
            check=True,
        )
        found = pd.read_csv(Path(folder, "fit.csv"), index_col=0)["value"]
    return found.set_axis(
        found.index.str.replace(r"^(mu|omega)_(.*)", r"\1[\2]", regex=True)
    ).to_dict()


def measured(records):
    """A row for each study and fit."""
    for name, (case, exact) in studies().items():
        found = {"pmm.fit": [records.get(f"{name} {seed}", ours, case, seed) for seed in SEEDS]}
        found |= {s: [records.get(f"{name} {s}", theirs, name, case, s)] for s in SETTINGS}
        for setting, fits in found.items():
            distances = (abs(f[k] - value) / se for f in fits for k, (value, se) in exact.items())
            yield {
                "study": name,
                "fit": setting,
                "solves": np.median([fit["runs"] for fit in fits]),
                "CPU seconds": np.median([fit["seconds"] for fit in fits]),
                "distance": max(distances),
            }


def main():
    options, records = command_line("peer_nlmixr2", __doc__)
    first = ours(studies()["theophylline"][0], 0)  # It loads and compiles what the others need.
    print_table([first] if options.quick else list(measured(records)))


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
