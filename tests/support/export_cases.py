"""One cell in the shapes that solvers, analysers and labs write. All values are synthetic."""

import numpy as np

# State 0 at 2 and 3 GHz, then state 1.
CELL = [0.5j, -0.25, -1, -0.1j]
GRID, HERTZ = np.reshape(CELL, (2, 2)), np.array([2e9, 3e9])
RI = ["2,0,.5\n3,-.25,0\n", "2,-1,0\n3,0,-.1\n"]
DB = ["2,-6.0206\n3,-12.0412\n", "2,0\n3,-20\n"]
DEG = ["2,90\n3,180\n", "2,180\n3,-90\n"]
POLAR = ["2,-6.0206,90\n3,-12.0412,180\n", "2,0,180\n3,-20,-90\n"]
WIDE = "2,-6.0206,0,90,180\n3,-12.0412,-20,180,-90\n"  # both magnitudes, then both phases
S = "S(FloquetPort1:1,FloquetPort1:1)"
HFSS = f'"Freq [GHz]","dB({S}) []","ang_deg({S}) [deg]"\n'


def both(head, rows, tail=""):
    return {"off.csv": head + rows[0] + tail, "on.csv": head + rows[1] + tail}


def led(first, rows):
    return "".join(f"{first},{row}\n" for row in rows.split())


def cst(parameters, run, rows, *quantities):
    names = "\t".join(f'"SZmax(1),Zmax(1) ({run}) [{one}]"' for one in quantities)
    return f'#Parameters = {{{parameters}}}\n#"Frequency / GHz"\t{names}\n#---\n' + rows.replace(
        ",", "\t"
    )


def old_cst(label, quantity, rows):
    return (
        f"   Frequency / GHz    S1,1 ({label})/{quantity}\n------\n"
        + rows.replace(",", "    ")
        + "\n"
    )


TWO_SWEEPS = "".join(
    cst(f"h=1; C={c}; theta={theta}", run, RI[(c > 1) ^ (theta > 0)], "Re", "Im")
    for run, (theta, c) in enumerate([(0, 1), (30, 1), (0, 2), (30, 2)])
)
FALLING = f'"C [pF]",{HFSS}' + led(0.9, POLAR[1]) + led(0.1, POLAR[0])
TITLED = {"a": f"State 1\nf_ghz,re,im\n{RI[1]}", "b": f"State 0\nf_ghz,re,im\n{RI[0]}"}
READ = {
    "CST's runs": (
        {"a": cst("C=1", 2, RI[0], "Re", "Im"), "b": cst("C=2", 1, RI[1], "Re", "Im")},
        "--one-based",
    ),
    "CST stacked": (
        {"a": cst("C=1;h=2", 7, RI[0], "Re", "Im") + cst("C=2;h=2", 3, RI[1], "Re", "Im")},
        "",
    ),
    "CST, phases in another order": (
        {
            "p": cst("C=2", 2, DEG[1], "Phase in Degrees")
            + cst("C=1", 1, DEG[0], "Phase in Degrees"),
            "m": cst("C=1", 1, DB[0], "Magnitude") + cst("C=2", 2, DB[1], "Magnitude"),
        },
        "--magnitude-unit db",
    ),
    "old CST": (
        {
            "a": "".join(
                old_cst(f"L={s + 4}", q, r[s])
                for q, r in [("abs,dB", DB), ("arg,degrees", DEG)]
                for s in (0, 1)
            )
        },
        "",
    ),
    "two sweeps": ({"a": TWO_SWEEPS}, "--where theta=0"),
    "the other sweep": ({"a": TWO_SWEEPS}, "--states theta --where c=1"),
    "falling": ({"a": FALLING}, "--states C"),
    "chosen values": ({"a": FALLING + led(0.5, POLAR[1])}, "--states C=100fF,0.9"),
    "HFSS long": (
        {"a": f'"$Lp [mm]","h []",{HFSS}' + led("8,1", POLAR[0]) + led("10,1", POLAR[1])},
        "",
    ),
    "HFSS wide": (
        {
            "a": '"Freq [GHz]",'
            + ",".join(
                f"\"{q} - C='{c}' t='0deg'\""
                for q in (f"dB({S}) []", f"ang_deg({S}) [deg]")
                for c in ("900fF", "1.2pF")
            )
            + "\n"
            + WIDE
        },
        "",
    ),
    "HFSS over a length": (
        {
            "a": '"L [mm]",'
            + ",".join(f"\"{q}(S(1,1)) [] - Freq='{f}GHz'\"" for f in (2, 3) for q in ("re", "im"))
            + "\n4,0,.5,-.25,0\n5,-1,0,0,-.1"
        },
        "",
    ),
    "HFSS as text": (
        {
            "a": "====\nANSOFT\nPlot 1\n----\n"
            + "".join(
                "".join(f"{cell:>26}" for cell in row) + "\n"
                for row in [
                    ["Freq [GHz]", *["dB(S(1,1)) []"] * 2, *["ang_deg(S(1,1)) [deg]"] * 2],
                    ["", *["C='1pF' h='2mm'", "C='2pF' h='2mm'"] * 2],
                    *(row.split(",") for row in WIDE.split()),
                ]
            )
        },
        "",
    ),
    "a scan angle beside the phase": (
        both(f'"scan_angle [deg]",{HFSS}', [led(30, rows) for rows in POLAR]),
        "",
    ),
    "files by name": (
        {
            "off_db.csv": "f_ghz,db\n" + DB[0],
            "onPhase.csv": "f_ghz,deg\n" + DEG[1],
            "off_phase.csv": "f_ghz,deg\n" + "\n".join(DEG[0].split()[::-1]),
            "onMag.csv": "f_ghz,db\n" + DB[1],
        },
        "",
    ),
    "files by order": (
        {
            f"plot{i}.csv": text
            for i, text in enumerate(
                f"f_ghz,{unit}\n{rows[s]}"
                for s in (0, 1)
                for unit, rows in [("db", DB), ("deg", DEG)]
            )
        },
        "",
    ),
    "COMSOL": (
        both(
            '% Model,x\n% freq (GHz),"S-parameter, dB, 11 component (dB)",arg(emw.S11) (deg)\n',
            POLAR,
        ),
        "",
    ),
    "COMSOL's unit 1": (both("% freq (GHz),real(emw.S11) (1),imag(emw.S11) (1)\n", RI), ""),
    "complex cells": (
        both(
            "% freq (GHz)     emw.S11 (1)\n", ["2  0 + 0.5i\n3  -0.25\n", "2  (-1+0j)\n3  -1e-1i\n"]
        ),
        "",
    ),
    "FieldFox": (
        both(
            "! DATA Freq,S11\n! FREQ UNIT GHz\n! XDATA UNIT Real\n! YDATA UNIT Imaginary\nBEGIN\n",
            RI,
            "END\n",
        ),
        "",
    ),
    "FieldFox in halves": (
        {
            f"{state}_{unit}.csv": "! DATA Freq,S11\n! FREQ UNIT GHz\n"
            f"! DATA UNIT {unit}\nBEGIN\n{rows[state]}END"
            for state in (0, 1)
            for unit, rows in [("dB", DB), ("Deg", DEG)]
        },
        "",
    ),
    "Anritsu": (
        both(
            "MS46122B\n!PARAMETER:,S21,S11,S11\nPNT,FREQ1.GHZ,LOGMAG1,FREQ2.GHZ,LOGMAG2,FREQ3.GHZ,PHASE3.DEG\n",
            [
                "1,7,0,2,-6.0206,2,90\n2,8,0,3,-12.0412,3,180\n",
                "1,7,0,2,0,2,180\n2,8,0,3,-20,3,-90\n",
            ],
        ),
        "--parameter S11",
    ),
    "Copper Mountain": (
        both("! CMT, S2VNA\n! Date: 1/2/26\n! Stimulus(GHz), S11(dB), S11(deg)\n", POLAR),
        "",
    ),
    "R&S": (
        both(
            "freq[GHz];Trc1_S11[dB];Trc2_S11[°];\n",
            [r.replace(",", ";").replace(".", ",") for r in POLAR],
        ),
        "",
    ),
    "redundant": (
        both(
            "f_ghz,mag_lin,db,phase_deg,phase_rad\n",
            ["2,.5,-6.02,90,1.57\n3,.25,-12,180,-3.14", "2,1,0,180,3.14\n3,.1,-20,-90,4.71"],
        ),
        "",
    ),
    "a difference": (
        {
            "a": "f_ghz,off_db,on_db,off_deg,on_deg,Phase difference (deg)\n"
            + WIDE.replace("\n", ",7\n")
        },
        "",
    ),
    "states over quantities": (
        {"a": "Cell 1,,,,\n,OFF,,ON,\nf,re,im,re,im\nGHz,,,,\n2,0,.5,-1,0\n3,-.25,0,0,-.1"},
        "",
    ),
    "quantities over states": (
        {"a": "f (GHz),Mag (dB),,Phase (deg),\n,off,on,off,on\n" + WIDE},
        "",
    ),
    "biases in headings": (
        {"a": "f_ghz,mag_db 0V,mag_db 2.5V,phase_deg 0V,phase_deg 2.5V\n" + WIDE},
        "",
    ),
    "titles": ({"a": f"State 1\nf_ghz,re,im\n{RI[1]}\nState 0\nf_ghz,re,im\n{RI[0]}"}, ""),
    "notes between": ({"a": f"# bias = 0 V\nf_ghz,re,im\n{RI[0]}# bias = 5 V\n{RI[1]}"}, ""),
    "a counter": (
        {"a": "index,diode,f_ghz,re,im\n0,on,2,-1,0\n1,on,3,0,-.1\n2,off,2,0,.5\n3,off,3,-.25,0"},
        "",
    ),
    "words": (
        {"a": "pin,f_ghz,re,im\n" + led("open", RI[0]) + led("short", RI[1])},
        "--states pin=open,short",
    ),
    "from 0 Hz": (both("f_ghz,re,im\n0,-1,0\n", RI), ""),
    "CITIfile": (
        {
            "a": "CITIFILE A.01.00\nNAME x\nVAR h MAG 2\nVAR C MAG 2\nVAR FREQ MAG 2\n"
            "DATA S[2,1] DBANGLE\n"
            "VAR_LIST_BEGIN\n1\n2\nVAR_LIST_END\nVAR_LIST_BEGIN\n5\n6\nVAR_LIST_END\n"
            "SEG_LIST_BEGIN\nSEG 2e9 3e9 2\nSEG_LIST_END\nBEGIN\n"
            + "0,0\n" * 4
            + "-6.0206,90\n-12.0412,180\n0,180\n-20,-90\nEND\n"
        },
        "--where h=2",
    ),
    "AWR's MDIF": (
        {
            "a.mdf": "".join(
                f"VAR V = {s}\nBEGIN ACDATA\n# AC ( GHz S DB R 50 )\n"
                f"% F n11x n11y\n{POLAR[s].replace(',', ' ')}END\n"
                for s in (0, 1)
            )
        },
        "",
    ),
    "CST's reference impedance": (
        both(
            'f_ghz,"S1,1 [Re]","S1,1 [Im]",Ref.Imp. [Re],Ref.Imp. [Im]\n',
            [rows.replace("\n", ",377,0\n") for rows in RI],
        ),
        "",
    ),
    "CST's copied curves": (
        {f"{s}.csv": f'f_ghz,"S1,1_{2 - s} [Re]","S1,1_{2 - s} [Im]"\n{RI[s]}' for s in (0, 1)},
        "--one-based",
    ),
    "HFSS's dB20": (both("Freq [GHz],dB20(S11),ang_deg(S11)\n", POLAR), ""),
    "halves named for their trace": (
        {f"S11_{5 * s}V.csv": "f_ghz,dB(S11)\n" + DB[s] for s in (0, 1)}
        | {f"Phase_{5 * s}V.csv": "f_ghz,ang_deg(S11)\n" + DEG[s] for s in (1, 0)},
        "",
    ),
    "blocks side by side": (
        {"a": "ON,,,,OFF,,\nf_ghz,re,im,,f_ghz,re,im\n2,-1,0,,2,0,.5\n3,0,-.1,,3,-.25,0\n"},
        "",
    ),
    "titles of a diode": (
        {"a": f"Diode ON\nf_ghz,re,im\n{RI[1]}Diode OFF\nf_ghz,re,im\n{RI[0]}"},
        "",
    ),
    "titles of files": (TITLED, "--states title"),
    "states with a letter": (
        {"a": "state,f_ghz,re,im\n" + led("S1", RI[1]) + led("S0", RI[0])},
        "",
    ),
    "a co-polar angle": (both("f_ghz,mag_db,copol_angle_deg\n", POLAR), ""),
}
REFUSED = {
    "files against their titles": (TITLED, "a is 1, b is 0. Give --states title"),
    "one angle everywhere": (
        both("f_ghz,s11_db,angle_deg\n", [rows.replace("\n", ",45\n") for rows in DB]),
        "seems to be a direction",
    ),
    **{
        f"a sweep of {name}": (
            {"a": f"{name},{HFSS}" + led(0, POLAR[0]) + led(30, POLAR[1])},
            "Say which gives the states",
        )
        for name in ("AOI", "alpha [deg]", "T [cel]", "Trace", "wavelength [mm]")
    },
    "parameters that move together": (
        {"a": "".join(cst(f"L={s}; gap={5 - s}", s, RI[s], "Re", "Im") for s in (0, 1))},
        "--states L.",
    ),
    "two diodes": (
        {"a": "".join(cst(f"D1={s // 2}; D2={s % 2}", s, RI[0], "Re", "Im") for s in range(4))},
        "--states run",
    ),
    "dB10": (
        both("Freq [GHz],dB10(S11),ang_deg(S11)\n", POLAR),
        "leaves its sign or scale unclear",
    ),
    "only an angle": (
        both(f'"Angle [deg]","Freq [GHz]","dB({S}) []"\n', [led(30, r) for r in DB]),
        "no file holds its phase",
    ),
    "an angle last": (
        both("f_ghz,mag_db,rotation angle (deg)\n", POLAR),
        "no file holds its phase",
    ),
    "an impedance": (both("f_ghz,Zin\n", ["2,50+3j", "2,5-9j"]), "no headings"),
    "two sweeps": ({"a": TWO_SWEEPS}, "--states C --where theta=0"),
    "a sweep of the set-up": (
        {"a": f'"theta [deg]",{HFSS}' + led(0, POLAR[0]) + led(30, POLAR[1])},
        "--states theta",
    ),
    "beside states": (
        {"a": "state,theta,f_ghz,re,im\n" + led("0,0", RI[0]) + led("0,9", RI[1])},
        "--where theta=0",
    ),
    "falling": ({"a": FALLING}, "--states C=0.9pF,0.1pF"),
    "words": (
        {"a": "pol,f_ghz,re,im\n" + led("TE", RI[0]) + led("TM", RI[1])},
        "--states pol=TE,TM",
    ),
    "only runs": (
        {"a": cst("C=1", 1, RI[0], "Re", "Im") + cst("C=1", 2, RI[1], "Re", "Im")},
        "--states run",
    ),
    "a missing half": (
        {"m": old_cst("C=1", "abs,dB", DB[0]), "p": old_cst("C=2", "arg,degrees", DEG[1])},
        "at C=1 is not a whole",
    ),
    "halves of two states": (
        {"off_m": "f_ghz,db\n" + DB[0], "on_p": "f_ghz,deg\n" + DEG[1]},
        "different traces or states",
    ),
    "halves of two sweeps": (
        {"m": "f_ghz,db\n" + DB[0], "p": "f_mhz,deg\n" + DEG[0]},
        "different frequencies",
    ),
    "two angles in one line": (
        both("mag,angle_deg,deg\n", [".9,30,0", ".6,170,0"]),
        "does not agree",
    ),
    "centred headings": (
        {"a": ",,OFF,,,ON,\nf_ghz,re,im,db,re,im,db\n2,1,0,0,-1,0,0"},
        "does not agree",
    ),
    "a damaged row": (
        {"a": cst("C=1", 1, RI[0] + "oops\n", "Re", "Im") + "4\t1\t1"},
        "line 6: there are 1 values",
    ),
    "a damaged label": ({"a": FALLING.replace("0.1,3", "n/a,3")}, "line 5: 'C' is 'n/a'"),
    "a time sweep": (
        {"a": "BEGIN CH1_DATA\nTime(s),S11(DB),S11(DEG)\n0,0,1\n.1,0,2\nEND"},
        "CW or time sweep",
    ),
    "a CW Touchstone": (
        {"a.s1p": "! CW Freq: 5 GHz\n# GHz S RI\n0 1 0\n.5 1 0"},
        "CW or time sweep",
    ),
    "mixed modes": (
        {
            "a.ts": "[Version] 2.0\n# RI\n[Number of Ports] 2\n[Mixed-Mode Order] C1,2 D1,2\n"
            "[Network Data]\n2 1 0 0 0 0 0 0 1\n[End]"
        },
        "SCC11 or SDD11",
    ),
    "a cut MDIF": ({"a.mdf": READ["AWR's MDIF"][0]["a.mdf"][:-4]}, "line 9: BEGIN has no END"),
    "a cut CITIfile": (
        {"a": READ["CITIfile"][0]["a"].replace("0,180\n", "")},
        "14 numbers, not 16",
    ),
}

# Tables with a column or a note that is no part of the reflection, all of which the first release
# read. Each has the reflections of its two states at 3 GHz, and a pattern for what is in doubt.
WHOLE, PHASES = [0.5j, -1], [1j, -1]
PLAIN = "state,re,im,{}\n0,0,.5,{}\n1,-1,0,{}\n".format
PHASE_ONLY = "state,phase_deg,{}\n0,90,{}\n1,180,{}\n".format
WITH_EXTRAS = {
    "a temperature": (PLAIN("temperature", 21.5, 21.7), WHOLE, None),
    "a constant angle": (PLAIN("angle", 30, 30), WHOLE, None),
    "a constant angle in degrees": (PLAIN("Angle (deg)", 0, 0), WHOLE, None),
    "a nominal phase": (PLAIN("nominal_phase_deg", 0, 180), WHOLE, "does not agree"),
    "a drive amplitude": (PLAIN("amplitude", 3.3, 3.3), WHOLE, "does not agree"),
    "a complex load": (PLAIN("load", "5-80j", "2+9j"), WHOLE, None),
    "a complex value with a state's letter": (PLAIN("a", "1+2j", "3+4j"), WHOLE, None),
    "a count of frequencies": (PLAIN("frequencies", 201, 201), WHOLE, None),
    "a note on amplitudes": (PLAIN("amplitudes", "raw", "raw"), WHOLE, None),
    "a noted frequency": ("# freq = 3.01GHz\n" + PLAIN("run", 1, 1), WHOLE, None),
    "a noted frequency without a unit": ("# freq = 3\n" + PLAIN("run", 1, 1), WHOLE, None),
    "another noted frequency": ("# freq = 9GHz\n" + PLAIN("run", 1, 1), WHOLE, "a note says"),
    "gaps in a note beside voltages": (
        "voltage,f_ghz,re,im,temp\n0,3,0,.5,\n0,4,0,1,21\n5,3,-1,0,22\n5,4,1,0,21\n",
        WHOLE,
        None,
    ),
    "a cell that only absorbs": ("state,mag,angle_deg\n0,.9,0\n1,.1,0", [0.9, 0.1], "a direction"),
    "phases and a complex load": (PHASE_ONLY("load", "5-80j", "2+9j"), PHASES, None),
    "phases and a name": (PHASE_ONLY("reflector", "left", "left"), PHASES, None),
    **{
        f"phases and {name}": (PHASE_ONLY(name, 0.2, 0.4), PHASES, None)
        for name in ("error_db", "SNR (dB)", "tx_power_db", "a_mm")
    },
    **{
        f"phases and {name}": (PHASE_ONLY(name, -6, 0), PHASES, "may be the magnitude")
        for name in ("S11", "Gain", "Return loss", "Betrag", "Level (dB)")
    },
}
# Files whose titles do not say which is state 0, so that their order decides.
OUT_OF_ORDER = [("ON", "OFF"), ("State 2", "State 1")]
