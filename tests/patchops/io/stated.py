"""For each format: a random file by the format's own library, and what that library finds in a file.

A writer takes a path, a generator, and text for every slot that is on none of our lists.
"""

import io
import struct
from fractions import Fraction
from xml.etree import ElementTree

import av
import mrcfile
import nibabel
import numpy as np
import rasterio
import tifffile
import zarr
from astropy.io import fits
from PIL import Image, ImageCms, PngImagePlugin

from tests.patchops.cli.samples import dicom

ICC = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
XMP = """<x:xmpmeta xmlns:x="adobe:ns:meta/"><rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#">
<rdf:Description xmlns:xmp="http://ns.adobe.com/xap/1.0/" xmlns:dc="http://purl.org/dc/elements/1.1/"
 xmlns:g="http://ns.adobe.com/xap/1.0/g/img/" xmp:Rating="{0}" g:image="{2}"><!-- {2} -->
<dc:title><rdf:Alt><rdf:li xml:lang="x-default" g:image="{2}">{1}</rdf:li></rdf:Alt></dc:title>
<xmp:Thumbnails><rdf:Alt><rdf:li><g:image>{2}</g:image></rdf:li></rdf:Alt></xmp:Thumbnails>
</rdf:Description></rdf:RDF></x:xmpmeta>"""


def word(rng):
    return "".join(rng.choice(list("abcdefgh"), 6))


def values(rng, dtypes, *leading, last=()):
    shape = *leading, *(2 * rng.integers(8, 14, 2)), *last
    return rng.integers(8, 120, shape).astype(rng.choice(dtypes.split()))


def some(rng, **fields):
    return {name: value for name, value in fields.items() if rng.random() < 0.75}


def _exif(rng, secret):
    tags = Image.Exif()
    exposure = {33434: int(rng.integers(1, 9)) / 8, 34855: int(rng.integers(50, 6400))}
    place = {1: "N", 2: tuple(map(float, rng.integers(0, 60, 3)))}
    tags.update({271: word(rng), 34665: exposure, 34853: place})
    if secret:
        exposure |= {37500: secret.encode(), 37510: secret.encode()}
        tags.update({50341: secret.encode(), 65000: secret})
    return tags


def _with_thumbnail(block, thumbnail):
    """Link a second directory to a block of Pillow's, which cannot write one."""
    block = bytearray(block[6:] + bytes(len(block) % 2))
    struct.pack_into(">I", block, 10 + 12 * struct.unpack_from(">H", block, 8)[0], len(block))
    entries = 2, 513, 4, 1, len(block) + 30, 514, 4, 1, len(thumbnail), 0
    return b"Exif\0\0" + block + struct.pack(">HHHIIHHIII", *entries) + thumbnail


def write_picture(path, rng, secret):
    exif, xmp = _exif(rng, secret).tobytes(), XMP.format(rng.integers(6), word(rng), secret or "-")
    options = some(rng, icc_profile=ICC, dpi=(254, int(rng.choice([127, 254]))))
    text = PngImagePlugin.PngInfo()
    text.add_itxt("XML:com.adobe.xmp", xmp)
    text.add_text("Title", word(rng))
    text.add(b"gAMA", struct.pack(">I", rng.integers(30_000, 60_000)))
    if secret:
        exif = _with_thumbnail(exif, secret.encode()) if path.suffix != ".tif" else exif
        for key in "Raw profile type 8bim", "Thumb::Data", "exif:MakerNote":
            text.add_text(key, secret)
        text.add(b"prVW", secret.encode())
        options |= {
            "comment": secret,
            "extra": b"\xff\xed\0%c" % (len(secret) + 2) + secret.encode(),
        }
    image = Image.fromarray(values(rng, "u1", last=(3,)))
    if path.suffix == ".tif":
        tags = Image.Exif()
        tags.load(exif)
        tags[700], exif = xmp.encode(), tags
    image.save(path, exif=exif, xmp=xmp.encode(), pnginfo=text, lossless=True, **options)


def picture(path):
    image = Image.open(path)
    tags, xmp = image.getexif(), bytes(image.info.get("xmp", b""))
    texts = {e.tag.rpartition("}")[2]: e.text for e in _elements(xmp)}
    rating = next((v for e in _elements(xmp) for k, v in e.items() if "Rating" in k), None)
    dpi = image.info.get("dpi")
    return {
        "values": np.asarray(image),
        "EXIF": tags.get(271)
        and (tags[271], [tags.get_ifd(34665).get(c) for c in (33434, 34855)], tags.get_ifd(34853)),
        "XMP": xmp
        and (
            texts.get("Rating", rating),
            next(e.text for e in _elements(xmp) if e.tag.endswith("li")),
        ),
        "colour profile": image.info.get("icc_profile"),
        "dots per inch": np.round(np.float64(dpi)).tolist() if dpi and dpi[0] > 100 else None,
        "Title": image.info.get("Title"),
        "gAMA": image.info.get("gamma"),
    }


def _elements(xml):
    return list(ElementTree.fromstring(xml).iter()) if xml else []


def write_imagej(path, rng, secret):
    fields = some(rng, finterval=rng.integers(1, 9) / 4, min=3.0, max=99.0, Info=word(rng))
    fields |= {"axes": "TZYX", "unit": "um", "spacing": rng.integers(1, 9) / 2}
    fields |= (
        {"Overlays": [secret.encode()], "ROI": secret.encode(), "odd": secret} if secret else {}
    )
    steps = tuple(rng.integers(1, 9, 2).tolist())
    tifffile.imwrite(
        path, values(rng, "u1 u2 f4", 2, 5), imagej=True, resolution=steps, metadata=fields
    )


def write_ome(path, rng, secret):
    fields = some(
        rng, Name=word(rng), Description=word(rng), Channel={"Name": [word(rng), word(rng)]}
    )
    fields |= {"axes": "CYX", "PhysicalSizeX": rng.integers(1, 9) / 4, "PhysicalSizeY": 0.5}
    fields |= {"CommentAnnotation": secret} if secret else {}
    tags = [(65001, "s", 0, secret, True)] if secret else []
    tifffile.imwrite(path, values(rng, "u2 i2 f8", 2), metadata=fields, extratags=tags)


def stack(path):
    with tifffile.TiffFile(path) as file:
        found = {"values": file.asarray(), "axes": file.series[0].axes}
        if file.is_imagej:
            names = "finterval", "min", "max", "Info", "unit", "spacing"
            return (
                found
                | {n: file.imagej_metadata.get(n) for n in names}
                | {"steps": file.pages[0].resolution}
            )
        elements = _elements(file.ome_metadata)
    attributes = [(k, v) for e in elements for k, v in e.items() if k.startswith(("Name", "Phys"))]
    texts = [e.text for e in elements if e.tag.endswith("Description")]
    return found | {"attributes": sorted(attributes), "Description": texts}


def write_geotiff(path, rng, secret):
    bands = values(rng, "u1 i2 f4", rng.choice([1, 2, 4]))
    holes, way = rng.random(bands.shape[1:]) < 0.1, rng.choice(["value", "mask", "none"])
    place = rasterio.Affine(10, rng.choice([0, 2]), 5e5, 0, -rng.integers(5, 30), 4e6)
    options = some(rng, compress=rng.choice(["lzw", "lerc", "zstd"]), tiled=True, interleave="band")
    options |= {"nodata": 7} if way == "value" else {}
    count, height, width = bands.shape
    crs = f"EPSG:{rng.choice([32633, 3857, 27700])}"
    with rasterio.open(
        path,
        "w",
        "GTiff",
        width,
        height,
        count,
        crs,
        place,
        bands.dtype,
        photometric="minisblack",
        **options,
    ) as file:
        file.write(np.where(holes & (way == "value"), 7, bands).astype(bands.dtype))
        file.scales, file.offsets = rng.integers(1, 9, (2, count)) / 4
        file.descriptions, file.units = [word(rng) for _ in bands], ["m"] * count
        file.update_tags(AREA_OR_POINT=rng.choice(["Area", "Point"]))
        if way == "mask":
            file.write_mask(~holes)
        if secret:
            file.update_tags(PREVIEW=secret, TIFFTAG_HOSTCOMPUTER=secret)
            file.update_tags(1, ns="other", DATA=secret)


def geotiff(path):
    with rasterio.open(path) as file:
        names = "crs", "transform", "nodata", "scales", "offsets", "descriptions", "units"
        found = {"values": file.read(), "holes": file.dataset_mask().tolist()}
        return found | {name: getattr(file, name) for name in names}


def write_zarr(path, rng, secret):
    attributes = some(rng, long_name=word(rng), units="K", scale_factor=0.5)
    attributes |= {"preview": secret, "history": {"a": [secret]}} if secret else {}
    names = ["time", "lat", "lon"]
    zarr.create_array(
        path,
        data=values(rng, "i2 f4", 2),
        fill_value=7,
        dimension_names=names,
        attributes=attributes,
    )


def zarr_array(path):
    array = zarr.open_array(path)
    found = {name: array.attrs.get(name) for name in ("long_name", "units", "scale_factor")}
    return found | {
        "values": array[:],
        "names": array.metadata.dimension_names,
        "fill": array.fill_value,
    }


def write_nifti(path, rng, secret):
    affine = np.eye(4)
    affine[:3] = np.c_[
        np.linalg.qr(rng.normal(size=(3, 3)))[0] * rng.uniform(1, 3, 3), rng.normal(size=3)
    ]
    image = nibabel.Nifti1Image(values(rng, "i2 u1 f4", 5), affine)
    image.header["descrip"] = word(rng)
    image.header.set_slope_inter(rng.choice([1, 0.25]), rng.choice([0, -3]))
    for code in (4, 40) if secret else ():
        image.header.extensions.append(nibabel.nifti1.Nifti1Extension(code, secret.encode()))
    nibabel.save(image, path)


def nifti(path):
    image = nibabel.load(path)
    found = {"values": image.get_fdata(), "type": image.get_data_dtype()}
    return found | {"affine": image.affine.tolist(), "descrip": image.header["descrip"].item()}


def write_fits(path, rng, secret):
    header = fits.Header({"OBJECT": word(rng)} | some(rng, EXPTIME=rng.random(), BUNIT="adu"))
    header.update(CTYPE1="RA---TAN", CTYPE2="DEC--TAN", CRVAL1=rng.uniform(0, 360), CRVAL2=20)
    image = values(rng, "i2 u2 f4")
    units = [fits.PrimaryHDU(image, header), fits.ImageHDU(image // 2, name="ERR")]
    if secret:
        units.append(fits.ImageHDU(np.frombuffer(secret.encode(), "u1")[None], name="PREVIEW"))
    fits.HDUList(units).writeto(path)


def sky(path):
    with fits.open(path, memmap=False) as units:
        cards = {key: units[0].header.get(key) for key in ("OBJECT", "EXPTIME", "BUNIT", "CRVAL1")}
        return cards | {"values": units[0].data, "ERR": units["ERR"].data.tolist()}


def write_mrc(path, rng, secret):
    image = values(rng, "i2 u2 f4", 5)
    with mrcfile.new(path, image.astype(image.dtype.newbyteorder(rng.choice(["<", ">"])))) as file:
        file.voxel_size, file.header.origin = tuple(rng.uniform(1, 3, 3)), tuple(rng.normal(size=3))
        file.set_extended_header(np.frombuffer((secret or 2 * word(rng)).encode(), "V1"))
        file.header.exttyp = b"ODD " if secret else b"SERI"


def density(path):
    with mrcfile.open(path) as file:
        found = {"voxels": file.voxel_size.item(), "origin": file.header.origin.item()}
        return found | {"values": file.data.copy(), "extended": file.extended_header.tobytes()}


def write_dicom(path, rng, secret):
    data = dicom(values(rng, "u2"), PixelSpacing=[2, 2], PatientName=secret, ImageComments=secret)
    data.private_block(0x0B, "maker", create=True).add_new(1, "OB", secret.encode())
    data.save_as(path, enforce_file_format=True)


def write_video(path, rng, secret):
    matrix, span, primaries = (
        int(rng.choice(codes)) for codes in ([1, 5, 6, 9], [1, 2], [1, 5, 9])
    )
    flags = rng.choice(["", "tff", "bff"])
    options = {"qp": "0"} | ({"flags": "+ildct+ilme", "x264-params": f"{flags}=1"} if flags else {})
    with av.open(path, "w", options={"movflags": "use_metadata_tags"} if secret else {}) as file:
        file.metadata.update({"title": word(rng)} | ({"preview": secret} if secret else {}))
        stream = file.add_stream("libx264", int(rng.choice([24, 25, 50])), options=options)
        stream.width, stream.height, context = 48, 32, stream.codec_context
        context.colorspace, context.color_range = matrix, span
        context.color_primaries, context.color_trc = primaries, int(rng.choice([1, 13]))
        context.sample_aspect_ratio = Fraction(int(rng.choice([27, 32])), 27)
        sound = file.add_stream("aac", 48_000, layout=str(rng.choice(["mono", "stereo"])))
        sound.metadata.update({"language": "fra"} | ({"handler_name": secret} if secret else {}))
        if secret and path.suffix == ".mkv":
            file.add_attachment("cover.bin", "application/octet-stream", secret.encode())
        colours = {"dst_colorspace": 5 if matrix == 6 else matrix, "dst_color_range": span}
        pixels = np.full((32, 48, 3), rng.permutation([40, 120, 210]), "u1")
        for _ in range(4):
            file.mux(
                stream.encode(
                    av.VideoFrame.from_ndarray(pixels).reformat(format="yuv420p", **colours)
                )
            )
        tone = av.AudioFrame.from_ndarray(
            np.zeros((sound.channels, 8000), "f4"), "fltp", sound.layout.name
        )
        tone.sample_rate, tone.pts = 48_000, 0
        file.mux(stream.encode() + sound.encode(tone) + sound.encode())


def video(path):
    with av.open(io.BytesIO(path.read_bytes())) as file:
        stream, sound = file.streams.video[0], file.streams.audio[0]
        context, frames = stream.codec_context, list(file.decode(video=0))
        found = {
            "values": np.stack([frame.to_ndarray(format="rgb24") for frame in frames]),
            "rate": stream.guessed_rate,
            "displayed width": round(stream.width * float(stream.sample_aspect_ratio or 1)),
            "interlacing": frames[0].interlaced_frame and context.field_order,
            "title": {key.lower(): text for key, text in file.metadata.items()}.get("title"),
            "sound": (sound.channels, sound.language),
            "primaries": (context.color_primaries, context.color_trc),
        }
        # The lossless codec holds RGB, to which no matrix applies.
        yuv = {"matrix": (context.colorspace, context.color_range)}
        return found | ({} if frames[0].format.is_rgb else yuv)


# By the name of a sample: its writer, and its reader.
FORMATS = {
    **dict.fromkeys(["a.png", "a.jpg", "a.webp", "a.bmp", "a.tif"], (write_picture, picture)),
    "imagej.tif": (write_imagej, stack),
    "a.ome.tif": (write_ome, stack),
    "geo.tif": (write_geotiff, geotiff),
    "a.zarr": (write_zarr, zarr_array),
    "a.nii": (write_nifti, nifti),
    "a.fits": (write_fits, sky),
    "a.mrc": (write_mrc, density),
    **dict.fromkeys(["a.mp4", "a.mkv"], (write_video, video)),
}
