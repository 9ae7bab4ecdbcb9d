"""One calibration, written in random combinations of forms: the same values, or a refusal."""

import random
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from scipy.io import savemat

QUANTITIES = {
    "re": (np.real, ["re", "Real(S11)", "re(S(1,1)) []", "S11 (REAL)"]),
    "im": (np.imag, ["im", "Imag(S11)", "im(S(1,1)) []", "S11 (IMAG)"]),
    "lin": (np.abs, ["mag", "|S11|", "mag(S(1,1)) []", "Amplitude (lin)"]),
    "db": (lambda z: 20 * np.log10(abs(z)), ["mag_db", "S11 (dB)", "dB(S(1,1)) []", "Magnitude"]),
    "deg": (
        lambda z: np.angle(z, deg=True),
        ["phase_deg", "S11 (°)", "ang_deg(S(1,1)) [deg]", "Phase"],
    ),
    "rad": (np.angle, ["phase_rad", "arg(S11) (rad)", "ang_rad(S(1,1)) [rad]", "angle (rad)"]),
    "complex": (np.asarray, ["gamma", "S11", "S(1,1) []", "Reflection"]),
}
SETS = ["re im", "lin deg", "db deg", "db rad", "lin rad", "complex", "re im db deg", "lin db deg"]
EXTRAS = {"scan_angle [deg]": 30.0, "theta (deg)": 45.0, "h [mm]": 1.0, "Temperature": 21.5}


class Writer:
    def __init__(self, seed):
        self.random = draw = random.Random(seed)
        rng, self.count = np.random.default_rng(seed), draw.choice([2, 2, 3, 4, 12])
        shape = self.count, draw.choice([1, 2, 3, 4])
        self.values = rng.uniform(0.2, 0.95, shape) * np.exp(2j * np.pi * rng.random(shape))
        self.ghz, self.style = 5 + np.arange(shape[1]) / 4, draw.randrange(4)
        self.label = draw.choice(["state", "binary", "C", "bias", "L"])
        self.order = (
            draw.sample(range(self.count), self.count) if draw.random() < 0.3 else range(self.count)
        )
        self.delimiter, self.comma = draw.choice(
            [(",", 0), (";", 0), (";", 1), ("\t", 1), ("   ", 0)]
        )
        self.extra = dict(draw.sample(sorted(EXTRAS.items()), draw.randrange(3)))
        self.suffix = draw.choice([".csv", ".csv", ".txt", ".xlsx"])

    def named(self, state):
        """The label's name, unit and value."""
        return {
            "state": ("state", "", str(state)),
            "binary": ("state", "", f"{state:0{(self.count - 1).bit_length()}b}"),
            "C": ("C", "pF", f"{0.3 * state + 0.1:.1f}"),
            "bias": ("bias", "V", str(5 * state - 5)),
            "L": ("Lp", "mm", str(8 + state)),
        }[self.label]

    def heading(self, kind):
        return QUANTITIES[kind][1][self.style]

    def rows(self, states, kinds, *first):
        return [
            [
                *first,
                *self.extra.values(),
                ghz,
                *(QUANTITIES[k][0](self.values[s, f]).item() for s in states for k in kinds),
            ]
            for f, ghz in enumerate(self.ghz.tolist())
        ]

    def table(self, layout, kinds):
        keys, names = [*self.extra, "Freq [GHz]"], [self.heading(kind) for kind in kinds]
        labels = [self.named(state) for state in self.order]
        assigned = [f"{name}={value}{unit}" for name, unit, value in labels]
        if layout == "long":
            first = f"{labels[0][0]} [{labels[0][1]}]" if labels[0][1] else "state"
            rows = [r for s in self.order for r in self.rows([s], kinds, self.named(s)[2])]
            return [[first, *keys, *names], *rows]
        if layout == "stacked":
            blocks = (
                [[f"#Parameters = {{{label}}}"], keys + names, *self.rows([state], kinds)]
                for label, state in zip(assigned, self.order, strict=True)
            )
            return [row for block in blocks for row in block]
        if layout == "wide" or not self.delimiter.strip(" "):  # spaces cannot hold empty cells
            head = [keys + [f"{name} - {label}" for label in assigned for name in names]]
        else:
            upper = [cell for label in assigned for cell in [label] + [""] * (len(names) - 1)]
            head = [[""] * len(keys) + upper, keys + names * self.count]
        return head + self.rows(self.order, kinds)

    def save(self, stem, rows):
        def text(cell):
            if not isinstance(cell, str):
                return str(cell).replace(".", "," if self.comma else ".")
            return f'"{cell}"' if "," in cell and self.delimiter == "," else cell

        name = stem + self.suffix
        if self.suffix == ".xlsx":
            book = openpyxl.Workbook()
            for row in rows:
                book.active.append(
                    [str(cell) if isinstance(cell, complex) else cell for cell in row]
                )
            book.save(name)
        else:
            end = self.random.choice(["\n", "\r\n", self.delimiter + "\n"])
            with Path(name).open(
                "w", encoding=self.random.choice(["utf-8", "utf-16", "cp1252"]), newline=""
            ) as file:
                file.writelines(self.delimiter.join(map(text, row)) + end for row in rows)
        return name

    def files(self):
        draw = self.random
        kinds = draw.choice(SETS).split()
        parts = {"": kinds}
        if len(kinds) == 2 and draw.random() < 0.4:
            parts = {f"_{kind}": [kind] for kind in draw.sample(kinds, 2)}
        layout = draw.choice(["long", "stacked", "wide", "two rows", "files", "files", "arrays"])
        if layout == "arrays":
            turned = self.values.T if draw.random() < 0.5 else self.values
            arrays = {QUANTITIES[kind][1][0]: QUANTITIES[kind][0](turned) for kind in kinds}
            arrays["freq_ghz"] = self.ghz
            savemat("cell.mat", draw.choice([arrays, {"unit": arrays}]))
            np.savez("cell.npz", **arrays)
            return [draw.choice(["cell.mat", "cell.npz"])]
        if layout != "files":
            return [
                self.save(f"cell{part}", self.table(layout, own)) for part, own in parts.items()
            ]
        names = [
            self.save(
                f"s{state}{part}",
                [[*self.extra, "f (GHz)", *map(self.heading, own)], *self.rows([state], own)],
            )
            for state in range(self.count)
            for part, own in parts.items()
        ]
        shells = [str, lambda name: name.replace("_", "").replace(".", "")]
        return sorted(names, key=draw.choice(shells)) if draw.random() < 0.5 else names


def outcomes(imported, seeds):
    for seed in seeds:
        writer = Writer(seed)
        found = imported(*writer.files())
        if not isinstance(found, str):
            assert found == pytest.approx(writer.values.ravel(), abs=1e-7), f"seed {seed}"
        yield seed, found


@pytest.mark.parametrize("start", range(0, 400, 100))
@pytest.mark.statistical
def test_it_never_gives_other_values(imported, start):
    refusals = [
        found
        for _, found in outcomes(imported, range(start, start + 100))
        if isinstance(found, str)
    ]
    assert len(refusals) < 40
