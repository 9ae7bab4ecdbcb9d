"""The public single-beam solvers, which maximise |direct + sum of w_i z_i| over discrete w_i.

`opa`, `gopa` and `kopa` check their arguments and share the exact angular sweep of `alphabet.py`.
`threshold` is the usual baseline: it rounds the continuous solution to the nearest states.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from irsctl.errors import InputError
from irsctl.solve.alphabet import Alphabet, dot
from irsctl.solve.polygon import BLOCK, blocks
from irsctl.support.arrays import Complexes, Ints
from irsctl.support.signatures import public


@dataclass(frozen=True, eq=False)
class Solution:
    """`states` and `weights` have the shape of `z`.

    `value` is `direct + sum(weights * z)`: a complex number, or one for each row of a batch.
    """

    states: Ints
    weights: Complexes
    value: Any


@public
def opa(z: ArrayLike) -> Solution:
    """Maximise |sum of w_i z_i| over w_i = +1 (state 0) or -1 (state 1).

    `z` is (n,) or (batch, n).
    """
    return kopa(z, (1, -1))


@public
def gopa(z: ArrayLike, a: ArrayLike, b: ArrayLike, direct: ArrayLike = 0) -> Solution:
    """Maximise |direct + sum of w_i z_i| over w_i = a_i (state 0) or b_i (state 1).

    `z` is (n,) or (batch, n). `a` and `b` are numbers or (n,); `direct` a number or (batch,).
    """
    terms = checked_terms(z)
    n = terms.shape[-1]
    first, second = _one_or_many("a", a, n, "element"), _one_or_many("b", b, n, "element")
    if len(first) != len(second):
        first, second = np.broadcast_arrays(first, second)
    return _best(terms, Alphabet((first, second)), direct)


@public
def kopa(z: ArrayLike, alphabet: ArrayLike, direct: ArrayLike = 0) -> Solution:
    """Maximise |direct + sum of w_i z_i| with each w_i taken from its alphabet.

    `z` is (n,) or (batch, n); `alphabet` is (k,) or (n, k); `direct` a number or (batch,).
    """
    terms = checked_terms(z)
    return _best(terms, checked_alphabet(alphabet, terms.shape[-1]), direct)


@public
def threshold(z: ArrayLike, alphabet: ArrayLike) -> Solution:
    """The usual heuristic: each element takes the state nearest to exp(-j arg z_i).

    Unlike the exact solvers, its result depends on the phase reference of `z`.
    """
    terms = checked_terms(z)
    prepared = checked_alphabet(alphabet, terms.shape[-1])
    return _solution(terms, prepared, prepared.nearest_states(np.atleast_2d(terms)), 0)


def checked_terms(z: ArrayLike) -> Complexes:
    terms = _numbers("z", z)
    if terms.ndim not in (1, 2) or not terms.shape[-1]:
        raise InputError(
            f"z has shape {terms.shape}. Give (n,) or one row per problem, with n at least 1."
        )
    return terms


def checked_alphabet(alphabet: ArrayLike, n: int) -> Alphabet:
    weights = _numbers("alphabet", alphabet)
    if not weights.size or weights.ndim == 0 or weights.shape[:-1] not in ((), (1,), (n,)):
        raise InputError(
            f"alphabet has shape {weights.shape}, but z has {n} elements. Give (k,) or ({n}, k)."
        )
    return Alphabet(np.ascontiguousarray(weights.reshape(-1, weights.shape[-1]).T))


def _best(terms: Complexes, alphabet: Alphabet, direct: ArrayLike) -> Solution:
    rows = terms.reshape(-1, terms.shape[-1])
    offsets = np.empty(len(rows), np.complex128)
    offsets[:] = _one_or_many("direct", direct, len(rows), "row of z")
    states = alphabet.best_states(rows, offsets) if len(rows) else np.zeros(rows.shape, np.int64)
    return _solution(terms, alphabet, states, offsets)


def _solution(
    terms: Complexes, alphabet: Alphabet, states: Ints, direct: Complexes | complex
) -> Solution:
    weights = alphabet.pick(states)
    values = dot(weights, terms) + direct
    if terms.ndim == 1:
        return Solution(states[0], weights[0], complex(values[0]))
    return Solution(states, weights, values)


def _one_or_many(name: str, given: ArrayLike, count: int, each: str) -> Complexes:
    values = _numbers(name, given)
    if values.shape not in ((), (1,), (count,)):
        raise InputError(
            f"{name} has shape {values.shape}. Give one number, or {count}: one for each {each}."
        )
    return values.reshape(-1)


def _numbers(name: str, given: ArrayLike) -> Complexes:
    try:
        values = np.asarray(given, np.complex128)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not an array of numbers: {error}") from error
    flat = values.ravel()
    parts = [flat] if flat.size <= BLOCK else [flat[part] for part in blocks(flat.size)]
    if not all(np.vdot(part, part).real < 1e200 for part in parts):  # NaN, infinity or overflow
        index = np.unravel_index(np.abs(values).argmax(), values.shape)
        place = f"[{', '.join(map(str, index))}]" if index else ""
        raise InputError(f"{name}{place} is {values[index]}. Give finite numbers below 1e90.")
    return values
