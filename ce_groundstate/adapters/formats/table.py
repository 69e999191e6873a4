"""The formats that `load` reads."""

from ..format import Format
from . import atat, paper, smol
from .casm import reader as casm
from .clease import files as clease_files
from .clease.reader import from_clease, read_clease
from .icet.archive import is_icet_file
from .icet.reader import from_icet, read_icet, with_parameters
from .model_file import is_model_file, load_model_file

# A file is offered to the formats in this order. Those that are not text must come first, since
# `UnknownFile.text` refuses a binary file.
FORMATS = (
    Format(
        "icet",
        "an icet .ce file",
        read_icet,
        main_file="*.ce",
        recognises=is_icet_file,
        options=("energy_per",),
        classes=("icet.ClusterExpansion",),
        convert=from_icet,
        with_ecis=with_parameters,
    ),
    Format(
        "CLEASE",
        "CLEASE's settings with their ECIs",
        read_clease,
        recognises=clease_files.is_clease_file,
        options=("eci",),
        classes=("clease.ClusterExpansionSettings", "clease.Clease"),
        convert=from_clease,
        fits_in=clease_files.fits_in,
    ),
    Format(
        "CASM",
        "a CASM eci.json",
        casm.read_casm,
        recognises=casm.is_casm_file,
        fixed_names=("basis.json", "prim.json"),
        fits_in=casm.fits_in,
        main_file_of=casm.main_file_of,
    ),
    Format("model file", "a model file", load_model_file, recognises=is_model_file),
    Format(
        "smol",
        "a smol .mson file",
        smol.load_smol,
        main_file="*.mson",
        recognises=smol.is_smol_file,
        classes=("smol.ClusterExpansion",),
        convert=smol.from_smol,
        with_ecis=smol.with_coefs,
    ),
    Format(
        "J_in.in",
        "a J_in.in",
        paper.read_paper,
        main_file="J_in.in",
        recognises=paper.is_paper_file,
        fixed_names=("J_config.in",),
        options=("structure", "species"),
    ),
    Format(
        "ATAT",
        "a folder with ATAT's lat.in, clusters.out and eci.out",
        lambda path: atat.read_atat(path.parent),
        main_file="eci.out",
        fixed_names=atat.FILES,
    ),
)
