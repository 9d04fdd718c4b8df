"""Simulated studies that are hard to emulate, each in its own way.

Each function returns the arguments of `pmm.fit`, with starts 1.5 to 3 times off. A study stays as
it is however badly it is fitted.
"""

# ruff: noqa: C408

import numpy as np
import pandas as pd
from study_tools import COLUMNS, runge_kutta, simulated

from pymc_metamix import Parameter


def _subjects(rng, typical, omega, count):
    for i in range(count):
        yield i, {k: v * np.exp(omega.get(k, 0) * rng.normal()) for k, v in typical.items()}


def epidemic():
    """An SIR outbreak in each of 24 towns: the sick per 100,000, every fifth day."""

    @runge_kutta
    def solve(t, y, p):
        beta, gamma = p
        return np.array([-beta * np.exp(y[1]), beta * np.exp(y[0]) - gamma])

    def sick(t, beta, gamma, seeded):
        start = np.log(np.array([1e5, seeded]) / (1e5 + seeded))
        return 1e5 * np.exp(solve(t, start, np.array([beta, gamma]), 1.0)[:, 1])

    rng, t, tables = np.random.default_rng(0), np.arange(5.0, 91, 5), []
    typical, omega = dict(beta=0.45, gamma=0.2, seeded=20), dict(beta=0.15, gamma=0.12, seeded=0.8)
    for i, own in _subjects(rng, typical, omega, 24):
        f = sick(t, **own)
        tables.append(pd.DataFrame(dict(id=i, t=t, y=rng.normal(f, np.hypot(100, 0.12 * f)))))
    return dict(
        simulator=sick,
        data=pd.concat(tables, ignore_index=True),
        **COLUMNS,
        error="combined",
        parameters=dict(beta=0.7, gamma=0.12, seeded=8.0),
    )


def slow_release():
    """After a lag, a tablet dissolves at a constant rate, and is absorbed at first order."""

    def concentration(t, tlag, duration, ka, V, CL):
        def filled(since):
            since, k = np.maximum(since, 0), CL / V
            return 1 - (ka * np.exp(-k * since) - k * np.exp(-ka * since)) / (ka - k)

        return 400 / duration / CL * (filled(t - tlag) - filled(t - tlag - duration))

    d = simulated(
        concentration,
        dict(tlag=0.7, duration=3, ka=1.2, V=40, CL=5),
        dict(tlag=0.35, duration=0.3, ka=0.4, V=0.2, CL=0.3),
        0.2,
        30,
        np.array([0.25, 0.5, 0.75, 1, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 12, 16, 24]),
    )
    starts = dict(tlag=0.3, duration=2.0, ka=2.0, V=70.0, CL=3.0)
    return dict(simulator=concentration, data=d, **COLUMNS, parameters=starts)


def predator_prey():
    """Lotka and Volterra's cycles in 20 flasks, both species counted over two and a half cycles."""

    @runge_kutta
    def solve(t, y, p):
        birth, attack, conversion, death = p
        return np.array([birth - attack * np.exp(y[1]), conversion * np.exp(y[0]) - death])

    def counts(t, birth, attack, conversion, death):
        y = solve(t, np.log([30.0, 4.0]), np.array([birth, attack, conversion, death]), 0.25)
        return dict(prey=np.exp(y[:, 0]), predator=np.exp(y[:, 1]))

    d = simulated(
        counts,
        dict(birth=0.6, attack=0.04, conversion=0.025, death=0.8),
        dict(birth=0.12, attack=0.2, conversion=0.2, death=0.12),
        0.2,
        20,
        np.arange(1.0, 25),
        logarithmic=True,
    )
    return dict(
        simulator=counts,
        data=d,
        subject="id",
        time="t",
        observed=dict(prey="prey", predator="predator"),
        error="exponential",
        parameters=dict(birth=1.0, attack=0.02, conversion=0.05, death=0.5),
    )


def relapse():
    """Tumours in three arms, treated from day 7 to 28. The solver stops at 2,000 mm³, with NaN."""

    def volume(t, size, growth, kill, resistance, dose):
        treated = np.clip(t - 7, 0, 21)
        killed = kill * dose * -np.expm1(-resistance * treated) / resistance
        v = size * np.exp(growth * t - killed)
        return np.where(np.maximum.accumulate(v) < 2000, v, np.nan)

    rng, t, tables = np.random.default_rng(0), np.arange(0, 71, 3.5), []
    typical = dict(size=120, growth=0.09, kill=0.012, resistance=0.08)
    for i, own in _subjects(
        rng, typical, dict(size=0.25, growth=0.2, kill=0.3, resistance=0.4), 36
    ):
        dose = (0.0, 15.0, 30.0)[i % 3]
        y = volume(t, dose=dose, **own) * rng.lognormal(0, 0.15, len(t))
        tables.append(pd.DataFrame(dict(id=i, t=t, dose=dose, y=y)))
    return dict(
        simulator=volume,
        data=pd.concat(tables, ignore_index=True).dropna(),
        **COLUMNS,
        inputs=["dose"],
        error="exponential",
        parameters=dict(size=200.0, growth=0.05, kill=0.03, resistance=0.04),
    )


def cascade():
    """A receptor and two kinases with feedback, in 16 cell lines: 11 parameters, three random."""
    typical = dict(receptors=1.0, on1=1.5, on2=1.2, binding=0.8, uptake=0.1, off1=0.5, off2=0.4)
    typical |= dict(Km=0.5, feedback=4.0, making=0.15, decay=0.08)

    @runge_kutta
    def solve(t, y, p):
        receptors, on1, on2, binding, uptake, off1, off2, Km, feedback, making, decay = p
        return np.array(
            [
                binding * receptors * np.exp(-binding * t) - uptake * y[0],
                on1 * y[0] * (1 - y[1]) / (1 + feedback * y[3]) - off1 * y[1],
                on2 * y[1] * (1 - y[2]) - off2 * y[2] / (Km + y[2]),
                making * y[2] - decay * y[3],
            ]
        )

    def blots(t, **p):
        y = solve(t, np.zeros(4), np.array([p[name] for name in typical]), 0.5)
        return dict(receptor=y[:, 0], mek=y[:, 1], erk=y[:, 2], phosphatase=y[:, 3])

    random = dict(receptors=0.35, on1=0.3, on2=0.3)
    d = simulated(blots, typical, random, 0.03, 16, np.array([0.5, 1, 2, 3, 5, 8, 12, 18, 25]))
    rng = np.random.default_rng(1)
    off = rng.uniform(1.5, 2.5, len(typical)) ** rng.choice([-1, 1], len(typical))
    return dict(
        simulator=blots,
        data=d,
        subject="id",
        time="t",
        observed={name: name for name in ("receptor", "mek", "erk", "phosphatase")},
        parameters={
            k: Parameter(v * f, random=k in random)
            for (k, v), f in zip(typical.items(), off, strict=True)
        },
    )


def _monitored(simulator, typical, omega, sigma, count, regimen):
    """Patients with doses and sampling times of their own, and proportional error."""
    rng, tables, histories = np.random.default_rng(0), [], []
    for i, own in _subjects(rng, typical, omega, count):
        events, t = regimen(rng)
        y = simulator(t, events=events, **own) * rng.normal(1, sigma, len(t))
        tables.append(pd.DataFrame(dict(id=i, t=t, y=y)))
        histories.append(events.assign(id=i))
    return dict(
        simulator=simulator,
        data=pd.concat(tables, ignore_index=True),
        events=pd.concat(histories, ignore_index=True),
        **COLUMNS,
        error="proportional",
    )


def saturable_histories():
    """Like phenytoin: a loading dose, then daily injections, eliminated at a saturable rate."""

    @runge_kutta
    def solve(t, y, p):
        return -p[0] * y / (p[1] + y)

    def concentration(t, Vmax, Km, V, events):
        doses = events.to_numpy()
        out, c, p = np.zeros(len(t)), np.zeros(1), np.array([Vmax / V, Km])
        for (given, amount), until in zip(doses, [*doses[1:, 0], np.inf], strict=True):
            within = (t > given) & (t <= until)
            ends = np.append(t[within], min(until, t[-1]))
            y = solve(ends - given, c + amount / V, p, 3.0)
            out[within], c = y[:-1, 0], y[-1]
        return out

    def regimen(rng):
        days = rng.integers(3, 6)
        time = np.append(0, 24 * np.arange(1, days) + rng.uniform(-3, 3, days - 1)).round(1)
        amount = np.append(100.0 * rng.integers(7, 14), 50.0 * rng.integers(4, 10, days - 1))
        t = np.array([2, time[1] - 1, time[-1] - 1, *time[-1] + np.array([2, 24, 48, 72])])
        return pd.DataFrame(dict(time=time, amount=amount)), t

    typical, omega = dict(Vmax=18, Km=5, V=50), dict(Vmax=0.25, V=0.2)
    return _monitored(concentration, typical, omega, 0.1, 24, regimen) | dict(
        parameters=dict(Vmax=10.0, Km=Parameter(10.0, random=False), V=80.0)
    )


def oral_histories():
    """Tablets twice a day, with doses late, missed and changed; troughs and one day's profile."""

    def concentration(t, ka, V, CL, events):
        given, amount = events.to_numpy().T
        since, k = np.maximum(t[:, None] - given, 0), CL / V
        return ka / (V * (ka - k)) * (np.exp(-k * since) - np.exp(-ka * since)) @ amount

    def regimen(rng):
        count = rng.integers(6, 15)
        time = (12 * np.arange(count) + np.append(0, rng.uniform(-2, 2, count - 1))).round(1)
        amount = np.where(np.arange(count) < count // 2, *50.0 * rng.integers(2, 9, 2))
        taken = np.r_[True, rng.random(count - 2) > 0.1, True]
        t = np.array([time[1] - 0.5, time[-1] - 0.5, *time[-1] + np.array([0.5, 1.5, 4, 10])])
        return pd.DataFrame(dict(time=time[taken], amount=amount[taken])), t

    typical, omega = dict(ka=1.1, V=60, CL=5), dict(ka=0.5, V=0.3, CL=0.35)
    return _monitored(concentration, typical, omega, 0.12, 40, regimen) | dict(
        parameters=dict(ka=2.0, V=30.0, CL=10.0)
    )


STUDIES = {
    study.__name__: study
    for study in (
        epidemic,
        slow_release,
        predator_prey,
        relapse,
        cascade,
        saturable_histories,
        oral_histories,
    )
}
