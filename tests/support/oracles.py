"""Slow, plain answers that share no code with the package."""

import numpy as np

LIGHT = 299_792_458.0


def all_sums(terms, direct=0):
    """Every sum that takes one entry from each row of `terms`, (n, k)."""
    sums = np.array([direct], complex)
    for row in terms:
        sums = (sums[:, None] + row).ravel()
    return sums


def brute_force(z, alphabet, direct=0):
    return np.abs(all_sums(np.asarray(alphabet) * np.asarray(z)[:, None], direct)).max()


def best_by_every_tie(terms, direct=0):
    """The optimum, from a trial direction between every two at which any two states tie."""
    differences = (terms[:, :, None] - terms[:, None, :]).ravel()
    ties = np.unique((np.angle(differences) + np.pi / 2) % (2 * np.pi))
    trials = (ties + np.append(ties[1:], ties[0] + 2 * np.pi)) / 2
    rows = np.arange(len(terms))
    return max(
        abs(direct + terms[rows, (terms * np.exp(-1j * trial)).real.argmax(axis=1)].sum())
        for trial in trials
    )


def unit(theta, phi=0):
    theta, phi = np.radians([theta, phi])
    return np.array([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)])


def positions(rows, columns, pitch, triangular=False):
    points = np.array(
        [
            [(c + (0.5 if triangular and r % 2 else 0)) * pitch[0], -r * pitch[1], 0]
            for r in range(rows)
            for c in range(columns)
        ]
    )
    return points - points.mean(axis=0)


def steering(points, frequency_hz, source, target):
    """Each element's factor in G, from the length of its path under exp(+jwt)."""
    shortening = points @ (unit(*source) + unit(*target))
    return np.exp(2j * np.pi * frequency_hz / LIGHT * shortening) / len(points)


def db(value):
    return 20 * np.log10(np.abs(value))


def random_complex(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def bitwise_crc32(data):
    crc = 0xFFFFFFFF
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ (0xEDB88320 if crc & 1 else 0)
    return (crc ^ 0xFFFFFFFF).to_bytes(4, "little")


def wire_frame(command, session, sequence, payload=b"", version=1):
    """A frame as docs/internals/protocol.md words it, one byte at a time."""
    body = bytes([version, command]) + session.to_bytes(4, "little")
    body += sequence.to_bytes(2, "little") + payload
    wire, code_at = [0, 1], 1
    for byte in body + bitwise_crc32(body):
        if byte:
            wire.append(byte)
            wire[code_at] += 1
        if not byte or wire[code_at] == 255:
            code_at = len(wire)
            wire.append(1)
    return bytes([*wire, 0])


def bit_string(states, bits=1):
    digits = "".join(format(int(state), f"0{bits}b") for state in np.ravel(states))
    digits += "0" * (-len(digits) % 8)
    return int(digits, 2).to_bytes(len(digits) // 8)


def sort_sweep(z):
    """The best signs for ±1 weights: one sort and a running sum."""
    signs = np.where(np.angle(z) < 0, -1, 1)
    order = np.argsort(np.angle(z * signs))
    folded = (z * signs)[order]
    cut = np.abs(folded.sum() - 2 * np.cumsum(folded)).argmax()
    signs[order[: cut + 1]] *= -1
    return signs


def papers_multibeam(z, starts=30, solve=sort_sweep):
    """The sum that Algorithm 5 reaches, as it is written."""
    best = 0
    for steps in np.ndindex(*[starts] * (len(z) - 1)):
        alpha, last = np.exp(2j * np.pi * np.array([0, *steps]) / starts), 0
        while (total := np.abs(values := z @ solve(alpha @ z)).sum()) > last * (1 + 1e-12):
            alpha, last = np.exp(1j * (np.angle(values[0]) - np.angle(values))), total
        best = max(best, last)
    return best
