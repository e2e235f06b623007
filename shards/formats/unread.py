"""Formats that are known but not read, so that a message can name them."""

import re

from anylag.common.errors import InputError
from anylag.common.input_files import InputFile

_EXPORT = "Export its table as CSV or Parquet."
_UNPACK = "Unpack it, and name the file inside."
_FORMATS = {
    rb"\x93NUMPY": ("a single NumPy array", "Save it with numpy.savez(path, X=X, y=y)."),
    rb"version https://git-lfs": ("a Git LFS pointer", "Fetch the data with git lfs pull."),
    rb"RD[XAB][23]\n|[XB]\n\0\0\0[\x02\x03]": (
        "an R data file",
        "In R, save the table with write.csv(table, path, row.names = FALSE).",
    ),
    rb"\x80[\x02-\x05][\x95c}\](]": ("a Python pickle, which is unsafe to load", _EXPORT),
    rb"MATLAB \d\.\d MAT-file": ("a MATLAB file", _EXPORT),
    rb"\x89HDF": ("an HDF5 file", _EXPORT),
    rb"CDF[\x01\x02\x05]": ("a NetCDF file", _EXPORT),
    rb"SQLite format 3\0": ("an SQLite database", "Name it as sqlite:///FILE, with --query."),
    rb"(?s:.{8})DUCK[\0-\xff]\0\0\0": ("a DuckDB database", _EXPORT),
    rb"\0\x01\0\0Standard (Jet|ACE) DB": ("an Access database", _EXPORT),
    rb"ORC[\0-\x08\x0a-\x1f](?s:.*)\0": ("an ORC file", _EXPORT),
    rb"Obj\x01": ("an Avro file", _EXPORT),
    rb"PARE(?s:.*)\0": ("an encrypted Parquet file", "Save a copy without encryption."),
    rb"\*\*COMPRESSED\*\*": ("a SAS CPORT file", "In SAS, save it as .sas7bdat or .xpt."),
    rb"\0{12}\xc2\xea\x81\x63": ("a SAS catalogue", "Name the .sas7bdat file beside it."),
    rb"(?i)(%[^\n]*\n|\s)*@relation\s": ("an ARFF file", _EXPORT),
    rb"%%MatrixMarket": ("a Matrix Market file", "Save it as NPZ or LIBSVM."),
    rb"(?i)(\xef\xbb\xbf)?\s*<(!doctype html|html|table)[\s>]": ("an HTML page", _EXPORT),
    rb"(\xef\xbb\xbf)?\s*<\?xml\s": ("XML", _EXPORT),
    rb"\s*\[\s*\[": ("JSON, but not JSON Lines", _EXPORT),
    rb"%PDF-": ("a PDF document", _EXPORT),
    rb"\x89PNG|\xff\xd8\xff": ("a picture", "Name the file that holds the table."),
    rb"(?s:.{257})ustar[\0 ]": ("a tar archive", _UNPACK),
    rb"7z\xbc\xaf\x27\x1c": ("a 7-Zip archive", _UNPACK),
    rb"Rar!\x1a\x07": ("a RAR archive", _UNPACK),
    rb"\x04\x22\x4d\x18": ("compressed with LZ4", _UNPACK),
    rb"\x1f\x9d": ("packed with compress (.Z)", _UNPACK),
    rb"\x1f\x8b|\xfd7zXZ\0|\x28\xb5\x2f\xfd|BZh[1-9]1AY&SY": ("compressed twice", _UNPACK),
}


def refuse_if_known(file: InputFile) -> None:
    for magic, (what, remedy) in _FORMATS.items():
        if re.match(magic, file.head):
            raise InputError(f"{file.name} is {what}. {remedy}")
