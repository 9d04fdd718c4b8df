"""Our fits against pynlme's on the theophylline study, by runs, wall time and accuracy.

    python examples/benchmarks/peer_saem.py [--quick] [--afresh]

A run is one solve for one subject. A distance is the largest over mu, omega and sigma from the
answer by quadrature, in its standard errors. Times are relative to our default fit of the same
seed, on one thread, after a first fit that is not timed.

All start from the same typical values. The variances start at each library's default, since
pynlme has no option for them. Its SAEM runs as it comes (400 iterations, 8 chains here) and with
one chain; its linearised fit is not SAEM, and is there as the cheap alternative. Each gives
standard errors and a log-likelihood, pynlme's by linearisation, which takes few runs.

The ODE is solved by LSODA, subject by subject. With 8 chains, and when it linearises, pynlme is
faster with its own `ode_model`, which solves all subjects as one system, so it gets that, at the
same tolerances. The closed form, which pynlme also evaluates all at once, stands for a free solver.
"""

import numpy as np
import pandas as pd
import pynlme
from scipy.integrate import odeint
from side_by_side import Meter, command_line, metered_fit, print_table, span, theoph
from threadpoolctl import threadpool_limits

CASE, EXACT = theoph()
TOLERANCES = {"rtol": 1e-6, "atol": 1e-8}
SEEDS = {"ODE": 3, "closed form": 8}
DEFAULT = "pmm.fit"


def slopes(gut, blood, ka, V, CL):
    return -ka * gut, (ka * gut - CL * blood) / V


def solved(t, ka, V, CL, Dose):
    """Every subject's times begin at 0, so a count of the zeros is a count of runs."""
    return odeint(lambda y, _: slopes(*y.tolist(), ka, V, CL), [Dose, 0], t, **TOLERANCES)[:, 1]


def one_subject(phi, x, v):
    return solved(x[:, 0], *phi.tolist(), v.item())


def all_in_closed_form(phi, x, v):
    return CASE["simulator"](x[:, 0], *phi.T, v[..., 0])


all_as_one_system = pynlme.ode_model(
    lambda t, y, phi, v: np.column_stack(slopes(*y.T, *phi.T)),
    y0=lambda phi, v: v * [1, 0],
    output=lambda y, phi, v: y[:, 1],
    method="LSODA",
    **TOLERANCES,
)


def distance(estimates):
    exact, se = np.transpose(list(EXACT.values()))
    return np.max(np.abs(estimates - exact) / se)


def ours(solver, seed, **options):
    case = CASE | {"simulator": solved} if solver == "ODE" else CASE
    fit, reading = metered_fit(case, random_seed=seed, **options)
    return reading | {"distance": distance(fit.estimates.loc[list(EXACT), "estimate"].to_numpy())}


def theirs(method, model, **options):
    data, meter = CASE["data"], Meter()
    beta, covariance, stats, _ = method(
        data[["Time"]].to_numpy(),
        data["conc"].to_numpy(),
        data["Subject"].to_numpy(),
        data.groupby("Subject")[["Dose"]].first().to_numpy(),
        meter.wrap(model, lambda phi, x, v: int(np.sum(x == 0))),
        np.log(list(CASE["parameters"].values())),
        ParamTransform=[1, 1, 1],
        Vectorization="SinglePhi" if model is one_subject else "Full",
        **options,
    )
    estimates = np.hstack([beta, np.sqrt(np.diag(covariance)), stats.errorparam])
    return meter.read() | {"distance": distance(estimates)}


def compare(solver, seed, quick):
    saem = {"random_state": seed, "ComputeStdErrors": True, "LogLikMethod": "lin"}
    saem |= {"NIterations": [0, 0, 2], "NBurnIn": 0} if quick else {}
    few, many = (one_subject, all_as_one_system) if solver == "ODE" else [all_in_closed_form] * 2
    return {
        DEFAULT: ours(solver, seed),
        "pmm.fit, exact": ours("closed form" if quick else solver, seed, meta_model="exact"),
        "pynlme, SAEM": theirs(pynlme.nlmefitsa, many, **saem),
        "pynlme, SAEM with one chain": theirs(pynlme.nlmefitsa, few, n_chains=1, **saem),
        "pynlme, linearised": theirs(pynlme.nlmefit, many),
    }


def main():
    options, records = command_line("peer_saem", __doc__)
    if not options.quick:
        ours("closed form", 0)
    results = []
    for solver, seeds in SEEDS.items():
        for seed in range(1, 2 if options.quick else seeds + 1):
            fits = records.get(f"{solver} {seed}", compare, solver, seed, options.quick)
            for name, fit in fits.items():
                ratio = fit["seconds"] / fits[DEFAULT]["seconds"]
                results.append(fit | {"solver": solver, "fit": name, "ratio": ratio})
    print_table(
        [
            {
                "solver": solver,
                "fit": name,
                "seeds": len(fits),
                "runs": fits["runs"].median(),
                "seconds": fits["seconds"].median(),
                "relative time": span(fits["ratio"]),
                "distance (se): median, worst": (
                    f"{fits['distance'].median():.2f}, {fits['distance'].max():.2f}"
                ),
            }
            for (solver, name), fits in pd.DataFrame(results).groupby(["solver", "fit"], sort=False)
        ]
    )


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
