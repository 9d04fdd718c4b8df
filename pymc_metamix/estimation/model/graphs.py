"""From a model's own logp graphs to graphs over many sets of subjects at once.

Data and emulators become inputs, so models of the same form and shape share their graphs.
"""

from collections import OrderedDict
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pymc.pytensorf import rewrite_pregrad
from pytensor.gradient import NullTypeGradError
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.replace import graph_replace, vectorize_graph
from pytensor.graph.traversal import ancestors, graph_inputs, toposort
from pytensor.tensor import TensorType
from pytensor.tensor.basic import MakeVector, ScalarFromTensor
from pytensor.tensor.math import All

from pymc_metamix.errors import ModelError
from pymc_metamix.estimation.model.coupling import CoupledLikelihood
from pymc_metamix.estimation.model.interpreter import Graph
from pymc_metamix.estimation.model.structure import Structure

Groups = dict[str, list[Variable]]

_prepared: OrderedDict[Hashable, "Graphs"] = OrderedDict()


@dataclass(eq=False)
class Graphs:
    """The inputs are the effects (C, N, D), then each parameter, then each piece of data."""

    inputs: list[Variable]
    groups: Groups
    parameters: list[Variable]
    compile_kwargs: Mapping[str, Any] | None
    main: Graph = field(init=False)
    _gradients: dict[tuple[int, ...], Graph | None] = field(default_factory=dict)

    def objective(self) -> Variable:
        """The complete-data logp, averaged over the sets, with stand-ins for what is coupled."""
        sets = self.inputs[0].shape[0]
        terms = [term for name in ("effects", "likelihood", "priors") for term in self.groups[name]]
        return pt.add(*(t.sum() / sets if self.varies(t) else t.sum() for t in terms))

    def varies(self, output: Variable) -> bool:
        """Whether it has a leading axis of sets."""
        return self.inputs[0] in ancestors([output])

    def derivatives(self, which: Sequence[int]) -> list[Variable] | None:
        try:
            wrt = [self.parameters[i] for i in which]
            return pytensor.grad(self.objective(), wrt, disconnected_inputs="ignore")
        except (NullTypeGradError, NotImplementedError):
            return None

    def gradient(self, which: tuple[int, ...]) -> Graph | None:
        """Apart from `main`, where it would make every prediction compute its Jacobian too."""
        if which not in self._gradients:
            outputs = self.derivatives(which)
            graph = outputs and Graph(self.inputs, {"gradient": outputs}, self.compile_kwargs)
            self._gradients[which] = graph or None
        return self._gradients[which]


def model_groups(structure: Structure, use_priors: bool) -> Groups:
    """Expressions of the model's value variables, for one set of subjects."""
    model, effects = structure.model, structure.effects
    observed = [*model.observed_RVs, *model.potentials]
    logps = model.logp([*effects, *observed], jacobian=True, sum=False)
    groups = {"effects": logps[: len(effects)], "likelihood": logps[len(effects) :], "priors": []}
    if use_priors and structure.parameters:
        groups["priors"] = model.logp(structure.parameters, jacobian=False, sum=False)

    of_variables = {
        "constrained": structure.parameters,
        "derived": [*effects, *model.deterministics],
        "scales": list(structure.normal_scales.values()),
        "population": _population(structure),
    }
    stand_ins = {}
    for i, rv in enumerate(model.observed_RVs):
        if isinstance(rv.owner.op, CoupledLikelihood):
            arguments = model.rvs_to_values[rv], *rv.owner.op.dist_params(rv.owner)  # type: ignore[attr-defined]
            of_variables[f"coupling {i}"] = rv.owner.op.coupling_inputs(*arguments)
            of_variables[f"stand-in {i}"] = [rv.owner.op.independent_logp(*arguments)]
            stand_ins[i] = f"stand-in {i}"
    flat = [output for group in of_variables.values() for output in group]
    valued = iter(model.replace_rvs_by_values(flat) if flat else [])
    groups |= {name: [next(valued) for _ in group] for name, group in of_variables.items()}
    for i, name in stand_ins.items():
        [groups["likelihood"][i]] = groups.pop(name)
    opened = iter(unsealed([output for group in groups.values() for output in group]))
    return {name: [next(opened) for _ in group] for name, group in groups.items()}


def unsealed(outputs: list[Variable]) -> list[Variable]:
    """With the shared variable in the place of each Op that says it stands for one."""
    nodes = [node for node in toposort(outputs) if hasattr(node.op, "stands_for")]
    if not nodes:
        return outputs
    return graph_replace(outputs, {node.outputs[0]: node.op.stands_for(node) for node in nodes})


def _population(structure: Structure) -> list[Variable]:
    """Each effect's mean, then its sd or covariance; nothing unless all are plainly normal."""
    moments = []
    for rv in structure.effects:
        op = rv.owner.op
        name = getattr(op, "name", None)
        normal = name == "normal" or (name == "multivariate_normal" and rv.ndim == 2)
        if not normal or structure.model.rvs_to_transforms[rv] is not None:
            return []
        moments += op.dist_params(rv.owner)
    return moments


def prepare(
    groups: Groups,
    effects: Mapping[Variable, tuple[int, ...]],
    parameters: Mapping[Variable, tuple[int, ...]],
    noise: Sequence[int],
    compile_kwargs: Mapping[str, Any] | None,
) -> tuple[Graphs, list[Variable]]:
    """The graphs, and the constants and shared variables whose values are their data.

    `effects` and `parameters` give the shapes of value variables. The gradient in the parameters
    at positions `noise` joins the main graph, to share its predictions.
    """
    outputs = [output for group in groups.values() for output in group]
    new = {
        v: pt.tensor(dtype=v.dtype, shape=shape) for v, shape in {**effects, **parameters}.items()
    }
    values, data = list(new.values()), []
    for root in graph_inputs(outputs):
        shared = hasattr(root, "get_value")
        if root in new or not (shared or isinstance(root, Constant)):
            continue
        if shared and not isinstance(root.type, TensorType):
            raise ModelError(
                "The model's logp draws random numbers (a Minibatch, or a .dist() inside an "
                "expression); SAEM needs the same logp at every call"
            )
        if shared and root.ndim == 0 and root.dtype.startswith("int"):
            new[root] = pt.constant(root.get_value())
        elif shared or _is_data(root):
            shape = root.get_value(borrow=True).shape if shared and root.name else root.type.shape
            new[root] = pt.tensor(dtype=root.dtype, shape=shape)
            data.append(root)
    inputs = [*values, *(new[root] for root in data)]

    key = (
        _fingerprint(outputs, new, inputs),
        tuple((name, len(group)) for name, group in groups.items()),
        (len(effects), *noise),
        repr(compile_kwargs),
    )
    if key not in _prepared:
        rebuilt = without_checks(outputs, new, list(effects))
        graphs = _batch(groups, rebuilt, inputs, len(effects), len(values), compile_kwargs)
        by_noise = graphs.derivatives(noise) if noise else None
        extra = {"noise gradient": by_noise} if by_noise else {}
        graphs.main = Graph(graphs.inputs, graphs.groups | extra, compile_kwargs)
        _prepared[key] = graphs
        if len(_prepared) > 8:
            _prepared.popitem(last=False)
    _prepared.move_to_end(key)
    return _prepared[key], data


def _is_data(constant: Variable) -> bool:
    """Short vectors of integers are shapes and axes, which rewrites need to see."""
    if not isinstance(constant.type, TensorType):
        return False
    return constant.data.size > (1 if constant.dtype.startswith("float") else 8)


def _fingerprint(
    outputs: Sequence[Variable], new: Mapping[Variable, Variable], inputs: Sequence[Variable]
) -> Hashable:
    number = {variable: i for i, variable in enumerate(inputs)}

    def name(variable: Variable) -> Hashable:
        variable = new.get(variable, variable)
        return variable.signature() if isinstance(variable, Constant) else number[variable]

    nodes = []
    for node in toposort(outputs):
        nodes.append((node.op, tuple(map(name, node.inputs))))
        for output in node.outputs:
            number[output] = len(number)
    return tuple(v.type for v in inputs), tuple(nodes), tuple(map(name, outputs))


def without_checks(
    outputs: Sequence[Variable], new: Mapping[Variable, Variable], effects: Sequence[Variable]
) -> list[Variable]:
    """The same graph on new inputs, with each parameter check turned into -inf where it fails."""
    made, varying = dict(new), {new[effect] for effect in effects}
    for node in toposort(outputs, blockers=new):
        inputs = [made.get(i, i) for i in node.inputs]
        if isinstance(node.op, CheckParameterValue):
            results = [_checked(inputs[0], inputs[1:], varying)]
        else:
            results = node.op.make_node(*inputs).outputs
        made.update(zip(node.outputs, results, strict=True))
        if varying.intersection(inputs):
            varying.update(results)
    return [made.get(output, output) for output in outputs]


def _checked(logp: Variable, conditions: Sequence[Variable], varying: set[Variable]) -> Variable:
    """PyMC fails the whole variable when one element is invalid, which would tie the subjects."""
    pending, kept = list(conditions), []
    while pending:
        condition = pending.pop()
        op = condition.owner and condition.owner.op
        gathers = isinstance(op, ScalarFromTensor | MakeVector | All)
        if condition in varying and gathers and (condition.ndim == 0 or isinstance(op, MakeVector)):
            pending += condition.owner.inputs
        elif condition in varying:
            kept.append(condition.all(axis=tuple(range(logp.ndim, condition.ndim))))
        else:
            kept.append(pt.as_tensor(condition).all())
    return pt.switch(reduce(pt.and_, kept), logp, -np.inf)


def for_sets(outputs: list[Variable], batched: Mapping[Variable, Variable]) -> list[Variable]:
    """With a leading axis. Simplified first, so that what needs only a shape does not get one."""
    with pytensor.config.change_flags(cxx=""):
        return vectorize_graph(rewrite_pregrad(outputs), batched)


def _batch(
    groups: Groups,
    outputs: list[Variable],
    inputs: list[Variable],
    effects: int,
    values: int,
    compile_kwargs: Mapping[str, Any] | None,
) -> Graphs:
    shapes = [variable.type.shape for variable in inputs[:effects]]
    ends = np.cumsum([0, *(np.prod(shape[1:], dtype=int) for shape in shapes)]).tolist()
    psi = pt.tensor(dtype="float64", shape=(None, shapes[0][0], ends[-1]))
    batched = {}
    for variable, shape, start, end in zip(inputs, shapes, ends, ends[1:], strict=False):
        part = (
            psi[:, :, start] if len(shape) == 1 else psi if effects == 1 else psi[:, :, start:end]
        )
        if len(shape) > 2:
            part = part.reshape((psi.shape[0], *shape))
        batched[variable] = part.astype(variable.dtype)
    results = iter(for_sets(outputs, batched))
    return Graphs(
        [psi, *inputs[effects:]],
        {name: [next(results) for _ in group] for name, group in groups.items()},
        inputs[effects:values],
        compile_kwargs,
    )
