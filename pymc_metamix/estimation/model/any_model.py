"""The density of a model as a user wrote it: its subjects are found, and its values are checked."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import cache, partial
from itertools import product
from typing import Any

import numpy as np
from scipy.sparse import csr_array, hstack, vstack
from scipy.sparse.csgraph import connected_components

from pymc_metamix.arrays import Floats, Integers
from pymc_metamix.errors import ModelError
from pymc_metamix.estimation.model.density import Density
from pymc_metamix.estimation.model.effect_layout import Layout
from pymc_metamix.estimation.model.structure import Structure

# An axis that gives each subject this many times more effects than there are subjects comes last.
LOPSIDED = 3
# Effects that are tied in larger groups than this are too many to integrate over as one subject.
LARGEST_SUBJECT = 40
# A move that shows what depends on what, as a share of a value, or of 1 if that is zero.
NUDGE = 0.05


def read_density(structure: Structure, point: Mapping[str, Floats], **options: Any) -> Density:
    """Subjects lie along an axis of every effect, or else are the groups that no term ties."""
    names = [structure.model.rvs_to_values[rv].name for rv in structure.effects]
    shapes = {name: point[name].shape for name in names}
    build = partial(_checked, partial(Density, structure, point, **options), point)
    for layout in _along_axes(shapes):
        density = build(layout)
        psi, theta = map(_nudged, density.pack(point))
        with suppress(ModelError):
            density.probe(psi[0], _nudged(psi[0]), theta)
            return density
    whole = build(Layout({name: np.zeros(shape, dtype=int) for name, shape in shapes.items()}))
    owner = _untied_groups(whole, *map(_nudged, whole.pack(point)))
    return build(Layout({name: owner[place] for name, place in whole.effects.places.items()}))


def _nudged(x: Floats) -> Floats:
    """Away from a start, where a correlation of zero would hide what depends on what."""
    uneven = 1.0 + 0.5 * np.cos(1.0 + np.arange(x.size)).reshape(x.shape)
    return x + NUDGE * uneven * np.where(x == 0, 1.0, np.abs(x))


def _checked(build: Callable[..., Density], point: Mapping[str, Any], layout: Layout) -> Density:
    """The quick evaluation if it gives what PyTensor does, and otherwise PyTensor's."""
    plain = build(layout=layout, plain=True)
    psi, theta = plain.pack(point)
    state = np.concatenate([psi, _nudged(psi)]), _nudged(theta)
    with suppress(Exception):  # An Op may refuse a leading axis in any way.
        quick = build(layout=layout)
        pairs = [
            [each.elements(group, *state) for each in (quick, plain)] for group in quick.owners
        ]
        if all(np.allclose(a, b, 1e-5, 1e-5, equal_nan=True) for a, b in pairs):
            return quick
    return plain


def _along_axes(shapes: Mapping[str, tuple[int, ...]]) -> Iterator[Layout]:
    layouts = [
        Layout.along(shapes, axes)
        for axes in product(*(range(len(shape)) for shape in shapes.values()))
        if len({shape[axis] for shape, axis in zip(shapes.values(), axes, strict=True)}) == 1
    ]
    yield from sorted(layouts, key=lambda layout: layout.size > LOPSIDED * layout.subjects)


def _untied_groups(whole: Density, psi: Floats, theta: Floats) -> Integers:
    """The subject of each element of `psi` (1, 1, D), which holds all the effects."""
    ties = {group: _ties(whole, group, psi, theta) for group in whole.owners}
    both = hstack(list(ties.values()), format="csr")
    if _are_subjects(owner := _groups(both)):
        return owner
    structure, places = whole.structure, whole.effects.places.values()
    for rv, place in zip(structure.effects, places, strict=True):
        if "ZeroSum" in type(structure.model.rvs_to_transforms[rv]).__name__:
            raise ModelError(
                f"{rv.name!r} sums to zero, which ties its subjects together, and SAEM needs "
                "independent subjects. Use pm.Normal: the estimated mean takes up the sum."
            )
        if not _are_subjects(_groups(both[place.ravel()])):
            counts = {group: own[place.ravel()].sum(axis=0) for group, own in ties.items()}
            group = max(counts, key=lambda group: counts[group].max())
            raise whole.owners[group].dependence(counts[group].argmax())
    names = ", ".join(repr(rv.name) for rv in structure.effects)
    if owner.any():
        raise ModelError(
            f"The effects {names} fall into {owner.max() + 1} independent groups of up to "
            f"{np.bincount(owner).max()} effects, and SAEM integrates over at most "
            f"{LARGEST_SUBJECT} at once. Give each outer level a parameter of its own in place of "
            "a random effect, or use pm.sample."
        )
    raise ModelError(
        f"The effects {names} are crossed: the levels of one share observations with many levels "
        "of another, so there are no independent subjects. SAEM takes nested effects only; use "
        "pm.sample."
    )


def _ties(whole: Density, group: str, psi: Floats, theta: Floats) -> csr_array:
    """(D, elements): 1 where moving an effect changes an element of the logp."""
    size, moved, parts = psi.shape[-1], _nudged(_nudged(psi)), []
    # Rounding depends on the size of a batch and the place in it, so both stay the same.
    unmoved = cache(lambda sets: whole.elements(group, psi.repeat(sets, axis=0), theta))
    for some in np.array_split(np.arange(size), -(-size // whole.sets_per_call)):
        states = np.where(some[:, None, None] == np.arange(size), moved, psi)
        values = whole.elements(group, states, theta)
        same = np.isclose(values, unmoved(len(some)), 1e-8, 1e-8, equal_nan=True)
        parts.append(csr_array(~same, dtype=int))
    return vstack(parts, format="csr")


def _groups(ties: csr_array) -> Integers:
    return connected_components(ties @ ties.T, directed=False)[1]


def _are_subjects(owner: Integers) -> bool:
    return bool(owner.any() and np.bincount(owner).max() <= LARGEST_SUBJECT)
