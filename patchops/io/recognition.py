"""Telling a file's format from its content."""

import gzip
import io
import zlib
from pathlib import Path
from typing import IO, Any

from patchops._runtime.files import DECLARED, is_dicom, named_format

_ARRAY, _FIJI = "and save the array with numpy.save", "export OME-TIFF from Fiji or bfconvert"
_PICTURE, _ITK = "save it as PNG or TIFF", "convert it to NIfTI with SimpleITK or 3D Slicer"
# Formats that we do not read: their suffixes, their first bytes, and the way in.
_OTHERS = {
    "a MATLAB": (".mat", b"MATLAB", f"load it with scipy.io or h5py, {_ARRAY}"),
    "an HDF5": (".h5 .hdf5 .ims .emd", b"\x89HDF", f"load it with h5py, {_ARRAY}"),
    "a netCDF": (".nc", b"CDF", "write Zarr with xarray"),
    "a ZIP or .npz": (".npz .zip", b"PK\3\4", "unpack it, and name one of its files"),
    "a Zeiss CZI": (".czi", b"ZISRAW", _FIJI),
    "a Nikon ND2": (".nd2", b"\xda\xce\xbe\x0a", _FIJI),
    "a Leica": (".lif .lof", None, _FIJI),
    "an Olympus": (".oib .oif .oir .vsi", None, _FIJI),
    "a DigitalMicrograph": (".dm3 .dm4", None, _FIJI),
    "an NRRD": (".nrrd .nhdr", b"NRRD", _ITK),
    "a MetaImage": (".mha .mhd", b"ObjectType", _ITK),
    "a FreeSurfer or MINC": (".mgh .mgz .mnc", None, "convert it to NIfTI with nib-convert"),
    "an Analyze, NIfTI-pair or ENVI": (".hdr .img", None, "write one .nii or .npy file from it"),
    "a GIF": (".gif", b"GIF8", _PICTURE),
    "a JPEG 2000": (".jp2 .j2k", b"\0\0\0\x0cjP", _PICTURE),
    "a JPEG XL": (".jxl", b"\xff\x0a", _PICTURE),
    "a HEIF or AVIF": (".heic .heif .avif", None, _PICTURE),
    "an OpenEXR": (".exr", b"v/1\x01", "save it as a float TIFF"),
    "a Photoshop": (".psd", b"8BPS", _PICTURE),
    "a Netpbm": (".pbm .pgm .ppm .pnm .pfm", None, _PICTURE),
    "a PDF": (".pdf", b"%PDF", "extract its images with pdfimages"),
    "an MPEG or Windows Media": (
        ".mpg .mpeg .ts .mts .wmv",
        None,
        "convert it to .mkv with ffmpeg",
    ),
    "a camera raw": (".cr2 .cr3 .nef .arw .orf .raf .rw2", None, "develop it to a 16-bit TIFF"),
}


def opened(path: Path) -> IO[bytes]:
    """Open a file, through gzip if it is compressed."""
    with path.open("rb") as file:
        opener: Any = gzip.open if file.read(2) == b"\x1f\x8b" else open
    return opener(path, "rb")


class _Unmapped(io.BufferedIOBase):
    """A file that hides its descriptor. NumPy writes to that through C, and may miss a full disk."""

    def __init__(self, path: Path) -> None:
        self._file, self.name, self.mode = path.open("wb"), str(path), "wb"

    def write(self, data: Any) -> int:
        return self._file.write(data)

    def seek(self, offset: int, whence: int = 0) -> int:
        return self._file.seek(offset, whence)

    def writable(self) -> bool:
        return True

    seekable = writable

    def close(self) -> None:
        super().close()
        self._file.close()


def created(path: Path) -> Any:
    """Open a new file whose every failed write raises; through gzip if its name ends in .gz."""
    return gzip.open(path, "wb", 1) if path.suffix.lower() == ".gz" else _Unmapped(path)


def content_length(path: Path) -> int:
    """Return the bytes that `opened` gives. For gzip, this also tests the checksum."""
    with opened(path) as file:
        return file.seek(0, 2)


def format_of(path: Path) -> str:
    """Return the name of a format that we read, or raise an error that says what else this is."""
    if path.is_dir() or is_dicom(path):
        return "dicom"
    try:
        with opened(path) as file:
            start, zipped = file.read(348), isinstance(file, gzip.GzipFile)
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise ValueError(f"{path} is damaged or cut short: {error}.") from None
    # The longest mark wins, since a short one may be chance in another format's header.
    found = [
        (len(m), k)
        for k, each in DECLARED.items()
        for i, m in each.marks
        if start[i:].startswith(m)
    ]
    kind = max(found, default=(0, ""))[1]
    # A name tells more than a mark: MINC, for one, is stored as netCDF or HDF5.
    others = sorted(_OTHERS.items(), key=lambda item: path.suffix.lower() not in item[1][0].split())
    for name, (suffixes, mark, remedy) in others:
        named = path.suffix.lower() in suffixes.split()
        # A raw file is a TIFF whose first image is only a preview, and HEIF starts as a video does.
        if (named and (not kind or "raw" in name or "HEIF" in name)) or (
            not kind and mark and start.startswith(mark)
        ):
            raise ValueError(f"{path} is {name} file, which patchops does not read; {remedy}.")
    if not kind and len(start) == 348 and named_format(path) == "mrc":
        kind = "mrc"  # Old files have no mark.
    if zipped and not (kind and DECLARED[kind].gzip):
        raise ValueError(f"{path} is compressed; unpack it with gunzip.")
    if not kind and start and (meant := named_format(path) or "") in ("dicom", "fits"):
        title = DECLARED[meant].title
        raise ValueError(
            f"{path} does not start as a {title} file must; it is damaged, or lacks its header."
        )
    if not kind:
        usual_first = sorted(DECLARED.values(), key=lambda each: not each.picture)
        *titles, last = (each.title for each in usual_first)
        what = "not" if start else "empty, not"
        raise ValueError(f"{path} is {what} a {', '.join(titles)} or {last} file.")
    return kind
