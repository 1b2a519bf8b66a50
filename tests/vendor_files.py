"""The smallest ND2 and LIF files that their libraries read, which can write neither."""

import struct
from pathlib import Path

import numpy as np


def _variant(name, value):
    label = (name + "\0").encode("utf-16-le")
    kind = {bool: 1, int: 3, float: 6, str: 8, dict: 11}[type(value)]
    head = bytes([kind, len(label) // 2]) + label
    if kind == 8:
        return head + (value + "\0").encode("utf-16-le")
    if kind != 11:
        return head + struct.pack({1: "<?", 3: "<I", 6: "<d"}[kind], value)
    body = b"".join(_variant(*item) for item in value.items())
    return (
        head
        + struct.pack("<IQ", len(value), len(head) + 12 + len(body))
        + body
        + bytes(8 * len(value))
    )


def write_nd2(path, values, loop=None):
    """(Z, C, H, W) uint16, in voxels of 0.5 × 0.1 × 0.1 µm under a 1.4 oil objective."""
    depth, channels, height, width = values.shape
    attributes = {"uiWidth": width, "uiHeight": height, "uiComp": channels, "uiBpcInMemory": 16}
    attributes |= {"uiBpcSignificant": 16, "uiSequenceCount": depth}
    attributes |= {"uiWidthBytes": 2 * width * channels}
    spectrum = {
        "uiCount": 1,
        "pPoint": {"Point0": {"eType": 4, "dWavelength": 520.0, "dTValue": 1.0}},
    }
    dye = {"m_ExcitationSpectrum": spectrum, "m_EmissionSpectrum": spectrum}
    planes = {
        f"a{n}": {"sDescription": f"dye {n}", "pFluorescentProbe": dye} for n in range(channels)
    }
    picture = {
        "bCalibrated": True,
        "dCalibration": 0.1,
        "dObjectiveNA": 1.4,
        "dRefractIndex1": 1.515,
    }
    picture["sPicturePlanes"] = {"uiCount": channels, "sPlaneNew": planes}
    loop = loop or {"eType": 4, "uLoopPars": {"uiCount": depth, "dZStep": 0.5}}
    chunks = {
        b"ImageAttributesLV!": _variant("SLxImageAttributes", attributes),
        b"ImageMetadataSeqLV|0!": _variant("SLxPictureMetadata", picture),
        b"ImageMetadataLV!": _variant("SLxExperiment", loop),
    }
    for z, frame in enumerate(values):
        chunks[b"ImageDataSeq|%d!" % z] = bytes(8) + np.moveaxis(frame, 0, 2).tobytes()

    def chunk(name, data, room=4072):
        return struct.pack("<IIQ", 0x0ABECEDA, room, len(data)) + name.ljust(room, b"\0") + data

    content, listed = (
        chunk(b"ND2 FILE SIGNATURE CHUNK NAME01!", b"Ver3.0".ljust(64, b"\0"), 32),
        b"",
    )
    for name, data in chunks.items():
        listed += name + struct.pack("<QQ", len(content), len(data))
        content += chunk(name, data)
    listed += b"ND2 CHUNK MAP SIGNATURE 0000001!" + struct.pack("<Q", len(content))
    Path(path).write_bytes(content + chunk(b"ND2 FILEMAP SIGNATURE NAME 0001!", listed, 32))


def write_lif(path, values, rows=2, slices=3):
    """The same, with the channels of each slice one after another. Leica's Y is 2 and its Z 3."""
    depth, channels, height, width = values.shape
    plane = 2 * height * width
    described = "".join(
        f'<ChannelDescription DataType="0" ChannelTag="0" Resolution="16" Min="0" Max="65535" '
        f'NameOfMeasuredQuantity="" Unit="" LUTName="Gray" IsLUTInverted="0" '
        f'BytesInc="{n * plane}" BitInc="0"/>'
        for n in range(channels)
    )
    axes = (
        (1, width, 1e-7, 2),
        (rows, height, 1e-7, 2 * width),
        (slices, depth, 5e-7, channels * plane),
    )
    dimensions = "".join(
        f'<DimensionDescription DimID="{n}" NumberOfElements="{size}" Origin="0" Unit="m" '
        f'Length="{side * (size - 1)}" BytesInc="{stride}" BitInc="0"/>'
        for n, size, side, stride in axes
    )
    xml = (
        '<LMSDataContainerHeader Version="2"><Element Name="project"><Children>'
        f'<Element Name="cells"><Data><Image><ImageDescription><Channels>{described}</Channels>'
        f"<Dimensions>{dimensions}</Dimensions></ImageDescription>"
        '<Attachment Name="HardwareSetting"><ATLConfocalSettingDefinition '
        'NumericalAperture="1.4" RefractionIndex="1.515"/></Attachment></Image></Data>'
        f'<Memory Size="{values.nbytes}" MemoryBlockID="block"/></Element>'
        "</Children></Element></LMSDataContainerHeader>"
    )
    head = struct.pack("<IIBI", 0x70, 2 * len(xml) + 5, 0x2A, len(xml)) + xml.encode("utf-16-le")
    block = struct.pack("<IIBQBI", 0x70, 0, 0x2A, values.nbytes, 0x2A, 5)
    Path(path).write_bytes(head + block + "block".encode("utf-16-le") + values.tobytes())
