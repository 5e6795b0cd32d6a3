"""K-SVD's atom updates for CPU tensors, over lists of each atom's users."""

import numpy as np
import torch

from apnea_torch.sparse import _threads
from apnea_torch.sparse._cpu.simd import (
    NARROW,
    Array,
    fma,
    inlined,
    kernel,
    lanes,
    lanes_wide,
    load,
    load_wide,
    norm,
    padded,
    prefetch,
    row,
    store,
    total,
    zero,
    zeros,
)
from apnea_torch.sparse._shards import Shards

_GROUP = 8  # Users summed in registers at a time, and how far ahead their residuals are fetched.
_TASK_OPERATIONS = 1 << 22

# Atom j is used by signals users[bounds[j] : bounds[j + 1]], with those weights.
Lists = tuple[Array, Array, Array]


def sweep(
    signals: Array, atoms: Array, indices: Array, values: Array, *, exact: bool, shards: Shards
) -> tuple[Array, Array, Array]:
    """Refit each atom and its coefficients in turn. Returns the fields of an `Update`."""
    n_atoms, length = atoms.shape
    atoms, residuals = padded(atoms, NARROW), zeros(len(signals), length, atoms.dtype, NARROW)
    _threads.for_each(
        lambda rows: _subtract(signals[rows], atoms, indices[rows], values[rows], residuals[rows]),
        len(signals),
        max(1, _TASK_OPERATIONS // (atoms.shape[1] * values.shape[1])),
    )
    bounds = np.zeros(n_atoms + 2, np.int64)
    lists = (bounds, np.empty(values.size, np.uint32), np.empty(values.size, values.dtype))
    _list_users(values, indices, lists)
    target = zeros(1, length, atoms.dtype, NARROW)
    if exact or shards.ranks > 1:
        for atom in range(n_atoms):
            if exact:
                target[0, :length] = _leading(residuals, atoms, lists, atom, length, shards)
            else:
                _aim_one(residuals, atoms, lists, atom, target)
                shards.sum(torch.from_numpy(target))
            _move_one(residuals, atoms, lists, atom, target)
    else:
        _sweep(residuals, atoms, lists, target)
    return atoms[:, :length], np.einsum("ij,ij->i", residuals, residuals), np.diff(bounds[:-1])


def _leading(
    residuals: Array, atoms: Array, lists: Lists, atom: int, length: int, shards: Shards
) -> Array:
    """The leading singular vector of what the atom's users lack without it, on the atom's side."""
    bounds, users, weights = lists
    own = slice(bounds[atom], bounds[atom + 1])
    old = torch.from_numpy(atoms[atom, :length])
    lack = torch.from_numpy(residuals[users[own], :length]).addr_(
        torch.from_numpy(weights[own]), old
    )
    energies, vectors = torch.linalg.eigh(shards.sum(lack.T @ lack))
    leading = vectors[:, -1] * (energies[-1] > 0)
    return (leading if leading @ old >= 0 else -leading).numpy()


@kernel
def _subtract(signals: Array, atoms: Array, indices: Array, values: Array, out: Array) -> None:
    """Write the residuals into the padded matrix `out`."""
    for signal in range(len(signals)):
        residual, chosen, weights = row(out, signal), row(indices, signal), row(values, signal)
        for sample in range(signals.shape[1]):
            residual[sample] = row(signals, signal)[sample]
        used = values.shape[1]
        while used and weights[used - 1] == 0:
            used -= 1
        whole = atoms.shape[1] - atoms.shape[1] % lanes_wide(atoms)
        for column in range(0, whole, lanes_wide(atoms)):
            wide = load_wide(residual, column)
            for slot in range(used):
                wide = fma(-weights[slot], load_wide(row(atoms, chosen[slot]), column), wide)
            store(residual, column, wide)
        for column in range(whole, atoms.shape[1], lanes(atoms)):
            rest = load(residual, column)
            for slot in range(used):
                rest = fma(-weights[slot], load(row(atoms, chosen[slot]), column), rest)
            store(residual, column, rest)


@kernel
def _list_users(values: Array, indices: Array, lists: Lists) -> None:
    """A counting sort of the codes by atom."""
    bounds, users, weights = row(lists[0], 0), row(lists[1], 0), row(lists[2], 0)
    atom_of, value_of, slots = row(indices, 0), row(values, 0), values.shape[1]
    for entry in range(values.size):
        if value_of[entry] != 0:
            bounds[atom_of[entry] + 2] += 1
    for atom in range(2, len(lists[0])):
        bounds[atom] += bounds[atom - 1]
    for signal in range(len(values)):
        for entry in range(signal * slots, (signal + 1) * slots):
            if value_of[entry] != 0:
                place = bounds[atom_of[entry] + 1]
                bounds[atom_of[entry] + 1] = place + 1
                users[place], weights[place] = signal, value_of[entry]


@kernel
def _sweep(residuals: Array, atoms: Array, lists: Lists, target: Array) -> None:
    for atom in range(len(atoms)):
        _aim(residuals, atoms, lists, atom, target)
        _move(residuals, atoms, lists, atom, target)


@kernel
def _aim_one(residuals: Array, atoms: Array, lists: Lists, atom: int, target: Array) -> None:
    _aim(residuals, atoms, lists, atom, target)


@kernel
def _move_one(residuals: Array, atoms: Array, lists: Lists, atom: int, target: Array) -> None:
    _move(residuals, atoms, lists, atom, target)


@inlined
def _aim(residuals: Array, atoms: Array, lists: Lists, atom: int, target: Array) -> None:
    """One power iteration: the weighted sum of what the atom's users lack without it."""
    first, stop = lists[0][atom], lists[0][atom + 1]
    users, weights = row(lists[1], 0), row(lists[2], 0)
    old, new, width = row(atoms, atom), row(target, 0), atoms.shape[1]
    # A user lacks its residual and its weight times the atom. The second parts are summed at once.
    energy = 0.0
    for entry in range(first, stop):
        energy += weights[entry] * weights[entry]
    for column in range(0, width, lanes(atoms)):
        store(new, column, fma(energy, load(old, column), zero(atoms)))
    whole = width - width % lanes_wide(atoms)
    for group in range(first, stop, _GROUP):
        end = min(group + _GROUP, stop)
        for column in range(0, whole, lanes_wide(atoms)):
            wide = load_wide(new, column)
            for entry in range(group, end):
                ahead = row(residuals, users[min(entry + _GROUP, stop - 1)])
                for offset in range(0, lanes_wide(atoms), lanes(atoms)):
                    prefetch(ahead, column + offset)
                wide = fma(weights[entry], load_wide(row(residuals, users[entry]), column), wide)
            store(new, column, wide)
        for column in range(whole, width, lanes(atoms)):
            part = zero(atoms)
            for entry in range(group, end):
                prefetch(row(residuals, users[min(entry + _GROUP, stop - 1)]), column)
                part = fma(weights[entry], load(row(residuals, users[entry]), column), part)
            store(new, column, fma(1, part, load(new, column)))


@inlined
def _move(residuals: Array, atoms: Array, lists: Lists, atom: int, target: Array) -> None:
    """Point the atom along `target` and refit its users' coefficients."""
    first, stop = lists[0][atom], lists[0][atom + 1]
    users, weights = row(lists[1], 0), row(lists[2], 0)
    old, new, width = row(atoms, atom), row(target, 0), atoms.shape[1]
    length = norm(target, 0)
    if length == 0:
        return
    for column in range(width):
        new[column] /= length
    products = zero(atoms)
    for column in range(0, width, lanes(atoms)):
        products = fma(load(old, column), load(new, column), products)
    cosine = total(products)
    # Backwards, since the last users that `_aim` read are still in cache.
    for entry in range(stop - 1, first - 1, -1):
        residual, weight = row(residuals, users[entry]), weights[entry]
        ahead, products = row(residuals, users[max(entry - _GROUP, first)]), zero(atoms)
        for column in range(0, width, lanes(atoms)):
            prefetch(ahead, column)
            products = fma(load(residual, column), load(new, column), products)
        refitted = total(products) + weight * cosine
        for column in range(0, width, lanes(atoms)):
            lack = fma(weight, load(old, column), load(residual, column))
            store(residual, column, fma(-refitted, load(new, column), lack))
    for column in range(0, width, lanes(atoms)):
        store(old, column, load(new, column))
