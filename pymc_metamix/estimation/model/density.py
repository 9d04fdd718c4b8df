"""A model's complete-data log-density, subject by subject, on plain arrays.

`psi` is (C, N, D): C sets of N subjects, with all random effects side by side. `theta` is flat.
Both are on PyMC's unconstrained scale. A density is (C, N + 1); its last column holds the terms
that belong to no subject.
"""

from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pytensor
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors

from pymc_metamix.arrays import Flags, Floats, Integers
from pymc_metamix.errors import ModelError
from pymc_metamix.estimation.model.effect_layout import Layout
from pymc_metamix.estimation.model.graphs import Options, model_groups, prepare
from pymc_metamix.estimation.model.interpreter import Held, Program
from pymc_metamix.estimation.model.ownership import Ownership
from pymc_metamix.estimation.model.structure import Structure

# Numbers in one array of a call: enough to hide Python, and under the 128 KiB at which the C
# library would map and clear new pages for every array.
ELEMENTS_PER_CALL = 16_000


class Packing:
    """Named arrays laid end to end."""

    def __init__(self, shapes: Mapping[str, tuple[int, ...]]) -> None:
        self.shapes = dict(shapes)
        ends = np.cumsum([0, *(np.prod(shape, dtype=int) for shape in shapes.values())]).tolist()
        self.slices = [slice(start, end) for start, end in pairwise(ends)]
        self.size: int = ends[-1]

    def pack(self, point: Mapping[str, Any]) -> Floats:
        return np.concatenate([[], *(np.ravel(point[name]) for name in self.shapes)])

    def unpack(self, flat: Floats) -> dict[str, Floats]:
        return {
            name: flat[where].reshape(shape)
            for (name, shape), where in zip(self.shapes.items(), self.slices, strict=True)
        }

    def entries(self, variables: Sequence[int]) -> Integers:
        """The flat positions of some of the arrays."""
        index = np.arange(self.size)
        return np.concatenate([index[:0], *(index[self.slices[i]] for i in variables)])


class Density:
    def __init__(
        self,
        structure: Structure,
        point: Mapping[str, Floats],
        *,
        use_priors: bool = False,
        compile_kwargs: Mapping[str, Any] | None = None,
        layout: Layout | None = None,
        plain: bool = False,
    ) -> None:
        """Without a `layout`, subjects are on axis 0. If `plain`, PyTensor evaluates the graphs."""
        self.structure, self.use_priors = structure, use_priors
        model = structure.model
        effects, parameters = (
            {value: point[value.name].shape for value in map(model.rvs_to_values.get, rvs)}
            for rvs in (structure.effects, structure.parameters)
        )
        shapes = {value.name: shape for value, shape in effects.items()}
        self.effects = layout or Layout.along(shapes, [0] * len(shapes))
        self.subjects = self.effects.subjects
        self.parameters = Packing({value.name: shape for value, shape in parameters.items()})
        self.noise = tuple(structure.parameters.index(rv) for rv in structure.noise)
        # Without this, PyTensor 2 compiles C code to fold a constant.
        with pytensor.config.change_flags(cxx=""):
            groups = model_groups(structure, use_priors)
        self.graphs, self.data = prepare(
            groups, effects, parameters, Options(self.effects, self.noise, compile_kwargs, plain)
        )
        self.coupled = {
            int(name.split()[1]): model.observed_RVs[int(name.split()[1])].owner.op
            for name in groups
            if name.startswith("coupling")
        }
        self._main = Program(self.graphs.main)
        self._gradients: dict[tuple[int, ...], Program] = {}
        self._varies = {
            name: [self.graphs.varies(output) for output in group]
            for name, group in self.graphs.groups.items()
        }
        self._dtypes = [value.dtype for value in parameters]
        self._theta = np.full(self.parameters.size, np.nan)
        self._values: list[Any] = [None] * (1 + len(parameters))
        self.read_data()
        self._unowned: dict[str, tuple[bytes, Floats, Floats]] = {}
        # Raised whenever a term finds its owner: densities from before then do not compare.
        self.version = 0

        psi, theta = self.pack(point)
        names = {"effects": structure.effects, "likelihood": model.observed_RVs + model.potentials}
        self.owners: dict[str, Ownership] = {}
        largest = psi.size
        for group, variables in names.items():
            sizes = [term.size for term in self.evaluate(group, psi, theta)]
            largest = max(largest, *sizes)
            self.owners[group] = Ownership([v.name for v in variables], sizes, self.subjects)
        self.observations = int(self.owners["likelihood"].ends[-1])
        # A Potential holds no data, unless the model has nothing else.
        self.rows = sum(sizes[: len(model.observed_RVs) or None])
        # A large study's data overflow the cache anyway, and sets then share the cost of reading.
        self.effects_per_call = max(1, ELEMENTS_PER_CALL // psi.size)
        self.sets_per_call = max(4, ELEMENTS_PER_CALL // largest)
        self._in_likelihood = self.uses("likelihood")
        self.transformed = self._find_transformed(theta)
        # Without a limit, an entry that has almost no effect would take enormous steps.
        self.largest_steps = np.where(self.transformed, 0.1, np.inf)

    @property
    def calls_a_solver(self) -> bool:
        """Whether a prediction comes from an Op that `is_noisy`, as an adaptive solver is."""
        variables = ancestors(self.graphs.groups["likelihood"])
        return any(getattr(v.owner.op, "is_noisy", False) for v in variables if v.owner)

    def _find_transformed(self, theta: Floats) -> Flags:
        """The entries on a logarithmic or similar scale, whose far ends are a range's edges."""
        flags = np.zeros(len(theta), dtype=bool)
        for i, rv in enumerate(self.structure.parameters):
            if self.structure.model.rvs_to_transforms[rv] is None:
                continue
            for k in self.parameters.entries([i]):
                at = [np.where(np.arange(len(theta)) == k, x, theta) for x in (0.0, 1.0, 2.0)]
                a, b, c = (self.evaluate("constrained", None, point)[i] for point in at)
                flags[k] = np.abs(a - 2 * b + c).max() > 1e-6 * np.abs(c - a).max()
        return flags

    def read_data(self) -> None:
        """Take the present values of the model's data."""
        self._values[1 + len(self._dtypes) :] = [
            source.data if isinstance(source, Constant) else source.get_value(borrow=True)
            for source in self.data
        ]

    def pack(self, point: Mapping[str, Any]) -> tuple[Floats, Floats]:
        """A PyMC point as one set of subjects, and theta."""
        return self.effects.pack(point)[None], self.parameters.pack(point)

    def substitute(self, source: Variable, value: Any) -> None:
        """Use `value` for a shared variable of the model, which itself stays as it is."""
        self._values[1 + len(self._dtypes) + self.data.index(source)] = value
        self._unowned.clear()

    def inputs(self, psi: Floats | None, theta: Floats) -> list[Any]:
        """The values of the graphs' inputs. What is unchanged stays the same object."""
        if psi is not None:
            self._values[0] = psi
        if theta.tobytes() != self._theta.tobytes():
            before, self._theta = self._theta, theta.copy()
            shapes = self.parameters.shapes.values()
            for i, (where, shape) in enumerate(zip(self.parameters.slices, shapes, strict=True)):
                if self._values[1 + i] is None or theta[where].tobytes() != before[where].tobytes():
                    self._values[1 + i] = theta[where].reshape(shape).astype(self._dtypes[i])
        return self._values

    def evaluate(
        self, group: str, psi: Floats | None, theta: Floats, held: Held | None = None
    ) -> list[Any]:
        """With `held`, predictions are made at the first call and follow their slopes after it."""
        return self._main(group, self.inputs(psi, theta), held)

    def varies(self, group: str) -> list[bool]:
        """For each output of a group, whether it depends on the random effects."""
        return self._varies[group]

    def uses(self, group: str) -> Integers:
        """The entries of theta whose variables a group's graph contains."""
        present = set(ancestors(self.graphs.groups[group]))
        return self.parameters.entries(
            [i for i, variable in enumerate(self.graphs.parameters) if variable in present]
        )

    def elements(self, group: str, psi: Floats, theta: Floats, held: Held | None = None) -> Floats:
        """(C, elements): every element of a group's terms."""
        terms = [
            term.reshape(len(psi), -1) if varies else np.tile(np.ravel(term), (len(psi), 1))
            for term, varies in zip(
                self.evaluate(group, psi, theta, held), self._varies[group], strict=True
            )
        ]
        return terms[0] if len(terms) == 1 else np.concatenate(terms, axis=1)

    def by_subject(
        self, group: str, psi: Floats, theta: Floats, held: Held | None = None
    ) -> Floats:
        """(C, N + 1), for "effects" (their population density) or "likelihood"."""
        elements = self.elements(group, psi, theta, held)
        if len(self.owners[group].unowned):
            self._watch_unowned(group, psi, theta, elements)
        return self.owners[group].totals(elements)

    def __call__(self, psi: Floats, theta: Floats, held: Held | None = None) -> Floats:
        """(C, N + 1). A coupled likelihood enters through its independent stand-in."""
        total = self.by_subject("effects", psi, theta, held)
        total += self.by_subject("likelihood", psi, theta, held)
        if self.use_priors:
            total[:, -1] += self.log_prior(theta)
        return total

    def batches(self, psi: Floats) -> list[Floats]:
        """Many sets of effects (C, N, D), in parts that one call's memory can take."""
        return np.array_split(psi, -(-len(psi) // self.sets_per_call))

    def log_prior(self, theta: Floats) -> float:
        return float(sum(np.sum(term) for term in self.evaluate("priors", None, theta)))

    def coupling_inputs(
        self, psi: Floats, theta: Floats, held: Held | None = None
    ) -> list[list[Any]]:
        return [self.evaluate(f"coupling {i}", psi, theta, held) for i in self.coupled]

    def log_ratio(self, psi: Floats, theta: Floats, held: Held | None = None) -> Floats:
        """(C,): what the coupled likelihoods have over their stand-ins."""
        pairs = zip(self.coupled.values(), self.coupling_inputs(psi, theta, held), strict=True)
        ratio = sum((op.log_ratio(inputs, len(psi)) for op, inputs in pairs), np.zeros(len(psi)))
        return np.where(ratio < np.inf, ratio, -np.inf)

    def joint(self, psi: Floats, theta: Floats) -> Floats:
        """(C,): the model's own logp, summed."""
        return self(psi, theta).sum(axis=1) + self.log_ratio(psi, theta)

    def gradient(self, psi: Floats, theta: Floats, entries: Integers, steps: Floats) -> Floats:
        """Of the mean of `joint`, in some entries of theta. `steps` serve a graph with none."""
        which = tuple(
            i
            for i, where in enumerate(self.parameters.slices)
            if ((entries >= where.start) & (entries < where.stop)).any()
        )
        if set(which) <= set(self.noise) and "noise gradient" in self.graphs.main.groups:
            which, parts = self.noise, self.evaluate("noise gradient", psi, theta)
        elif (graph := self.graphs.gradient(which)) is not None:
            if which not in self._gradients:
                self._gradients[which] = Program(graph)
            parts = self._gradients[which]("gradient", self.inputs(psi, theta))
        else:
            parts = None

        def differences(function: Callable[[Floats, Floats], Floats], among: Integers) -> Floats:
            moves = 0.1 * np.diag(steps)[among]
            changes = [(function(psi, theta + m) - function(psi, theta - m)).mean() for m in moves]
            return np.array(changes) / (0.2 * steps[among])

        if parts is not None:
            full = np.zeros(len(theta))
            full[self.parameters.entries(which)] = np.concatenate([np.ravel(p) for p in parts])
            if self.coupled:
                among = np.intersect1d(entries, self._in_likelihood)
                full[among] += differences(self.log_ratio, among)
            # The branch that a switch does not take can still put NaN in its gradient.
            if np.isfinite(full[entries]).all():
                return full[entries]
        return differences(self.joint, entries)

    def probe(self, here: Floats, there: Floats, theta: Floats) -> None:
        """Learn owners from two states (N, D), or raise if subjects turn out to be dependent."""
        for group, owners in self.owners.items():
            before = len(owners.unowned)
            owners.probe(lambda psi, g=group: self.elements(g, psi, theta), here, there)  # type: ignore[misc]
            if len(owners.unowned) != before:
                self.version += 1
                self._unowned.pop(group, None)

    def _watch_unowned(self, group: str, psi: Floats, theta: Floats, elements: Floats) -> None:
        """A lag time or a maximum can hide a term's subject until some state reveals it."""
        values, key = elements[:, self.owners[group].unowned], theta.tobytes()
        if self._unowned.get(group, (b"",))[0] != key:
            self._unowned[group] = key, psi[0], values[0]
        _, state, reference = self._unowned[group]
        if (values == reference).all():
            return
        with np.errstate(invalid="ignore"):
            close = np.abs(values - reference) <= 1e-5 * (1.0 + np.abs(reference))
        moved = ~(close | ~np.isfinite(values) & ~np.isfinite(reference)).all(axis=1)
        if moved.any():
            before = self.version
            self.probe(state, psi[moved.argmax()], theta)
            if self.version != before and len(self.owners[group].unowned):
                self._watch_unowned(group, psi, theta, elements)

    def check_start(self, psi: Floats, theta: Floats) -> None:
        for group, owners in self.owners.items():
            bad = ~np.isfinite(self.elements(group, psi, theta)).all(axis=0)
            if bad.any():
                name = owners.name_of(int(bad.argmax()))
                raise ModelError(
                    f"The logp of {name!r} is not finite at the starting values, for "
                    f"{bad.sum()} of its elements; check its data, or choose other initvals"
                )
