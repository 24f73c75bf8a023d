"""Stacks as microscopes save them. Micro-Manager's forms follow its writers' source."""

import json
import struct

import numpy as np
import tifffile

# [position, time, channel, plane, y, x], oblong, with no two frames alike.
RECORDING = np.random.default_rng(2).integers(100, 4000, (2, 3, 2, 5, 10, 12), dtype=np.uint16)
STACK = RECORDING[0, 0, 0]
FALLING_UM = [101.0, 100.75, 100.5, 100.0, 99.75]
FALLING_M = [0.5e-6, 0.25e-6, 0.0, -0.5e-6, -0.75e-6]  # from the middle plane
SUMMARY = {"MicroManagerVersion": "2.0.3", "ChNames": ["GFP", "Cy5"], "z-step_um": -0.25, "Slices": 5}


def ome(path, frames=STACK, axes="ZYX", **metadata):
    tifffile.imwrite(path, frames, ome=True, photometric="minisblack", metadata={"axes": axes, **metadata})
    return path


def record(z):
    return {"ZPositionUm": FALLING_UM[z], "PixelSizeUm": 0.13, "Binning": "2", "BitDepth": 12}


def single_frames(folder, version=2, metadata="txt", recording=RECORDING):
    """A folder for each position, with its records in metadata.txt, in each file, or nowhere."""
    for position, stacks in enumerate(recording):
        (own := folder / f"Pos{position}").mkdir(parents=True)
        entries = {"Summary": SUMMARY}
        for time, channel, z in np.ndindex(stacks.shape[:3]):
            name = f"img_channel{channel:03d}_position{position:03d}_time{time:09d}_z{z:03d}.tif"
            key = f"Metadata-Pos{position}/{name}"
            if version == 1:
                name, key = (
                    f"img_{time:09d}_{SUMMARY['ChNames'][channel]}_{z:03d}.tif",
                    f"FrameKey-{time}-{channel}-{z}",
                )
            entries[key] = record(z)
            notes = {"Info": json.dumps(record(z))} if metadata == "info" else {}
            tifffile.imwrite(own / name, stacks[time, channel, z], imagej=True, metadata=notes)
        if metadata == "txt":
            # Unclosed, as after a crash.
            (own / "metadata.txt").write_text(json.dumps(entries, indent=2)[:-1], encoding="utf-8")
    return folder


def image_stacks(folder):
    """One MMStack file for each position, each with an index of its frames."""
    summary = SUMMARY | {"Prefix": "a", "Positions": 2, "Frames": 3, "Channels": 2}
    text, paths = json.dumps(summary).encode().ljust(400), []
    for position, stacks in enumerate(RECORDING):
        indices = list(np.ndindex(stacks.shape[:3]))
        size, start = 162 + STACK[0].nbytes + 16 + 200, 40 + len(text) + 8 + 20 * len(indices)
        content = struct.pack(
            "<2sH9I", b"II", 42, start, 54773648, 40 + len(text), 0, 0, 0, 0, 2355492, len(text)
        )
        content += text + struct.pack("<2I", 3453623, len(indices))
        for place, (time, channel, z) in enumerate(indices):
            content += struct.pack("<5I", channel, z, time, position, start + place * size)
        for place, index in enumerate(indices):
            at, frame = start + place * size, stacks[index]
            after = at + 162 + frame.nbytes
            tags = [
                (256, 4, 1, 12), (257, 4, 1, 10), (258, 3, 1, 16), (259, 3, 1, 1), (262, 3, 1, 1),
                (273, 4, 1, at + 162), (277, 3, 1, 1), (278, 3, 1, 10), (279, 4, 1, frame.nbytes),
                (282, 5, 1, after), (283, 5, 1, after + 8), (296, 3, 1, 3), (51123, 2, 200, after + 16),
            ]  # fmt: skip
            content += struct.pack("<H", len(tags)) + b"".join(struct.pack("<HHII", *tag) for tag in tags)
            content += struct.pack("<I", (at + size) * (place + 1 < len(indices))) + frame.tobytes()
            content += struct.pack("<4I", 1, 1, 1, 1) + json.dumps(record(index[2])).encode().ljust(200)
        paths.append(folder / f"a_MMStack_Pos{position}.ome.tif")
        paths[-1].write_bytes(content)
    return paths


def ser(path, frames, colour=0, flag=0, order="<", bits=16):
    height, width = frames.shape[1:3]
    header = struct.pack("<14s7i", b"LUCAM-RECORDER", 0, colour, flag, width, height, bits, len(frames))
    path.write_bytes(header.ljust(178, b"\0") + frames.astype(f"{order}u{1 + (bits > 8)}").tobytes())
    return path
