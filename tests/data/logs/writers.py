"""Small logs in each format, written by the formats' own libraries or from their specifications."""

import struct
from functools import reduce
from operator import xor

import numpy as np
from rosbags import rosbag1, rosbag2
from rosbags.interfaces import Nodetype
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

START = 1_700_000_000
LATITUDE, LONGITUDE = 45.0, 7.0
# Metres in a degree at 45° on WGS 84, from the radii of curvature.
NORTH, EAST = 111_131.777, 78_846.835
CUSTOM = {
    "tf2_msgs/msg/TFMessage": "geometry_msgs/TransformStamped[] transforms",
    "rover/msg/Wheels": "uint8 LEFT=0\nfloat32[] ticks\nstring note\ngeometry_msgs/Pose pose",
}


def message(store, kind, values):
    """Zeros, but for `values` by their dotted names."""
    parts = {}
    for name, (node, detail) in store.fielddefs[kind][1]:
        inner = {k.partition(".")[2]: v for k, v in values.items() if k.startswith(f"{name}.")}
        if node == Nodetype.NAME:
            parts[name] = message(store, detail, inner)
        elif node == Nodetype.BASE:
            parts[name] = values.get(name, "" if detail[0] == "string" else 0)
        elif detail[0][0] == Nodetype.NAME:
            parts[name] = [message(store, detail[0][1], each) for each in values.get(name, [])]
        else:
            parts[name] = np.array(values.get(name, np.zeros(detail[1])), detail[0][1][0])
    return store.types[kind](**parts)


def stamp(time):
    return {"header.stamp.sec": int(time), "header.stamp.nanosec": round(time % 1 * 1e9)}


def drive(seconds=20):
    """North at 1 m/s: fixes at 1 Hz, the third of them void, and odometry at 4 Hz."""
    for tick in range(4 * seconds):
        time = START + tick / 4
        if tick % 4 == 0:
            fix = {"latitude": LATITUDE + tick / 4 / NORTH, "longitude": LONGITUDE}
            fix |= {"altitude": 200.0, "status.status": -1 if tick == 8 else 0}
            yield "/fix", "sensor_msgs/msg/NavSatFix", time, stamp(time) | fix
        pose = {"pose.pose.position.y": tick / 4, "twist.twist.linear.x": 1.0}
        pose |= {f"pose.pose.orientation.{part}": 0.5**0.5 for part in "wz"}
        yield "/odom", "nav_msgs/msg/Odometry", time, stamp(time) | pose


def write_bag(path, storage, messages, compression=None):
    """Each message is received 0.125 s after its time. Returns the file that holds them."""
    store = get_typestore(Stores.ROS1_NOETIC if storage == "ros1" else Stores.ROS2_HUMBLE)
    for kind, text in CUSTOM.items():
        store.register({} if kind in store.types else get_types_from_msg(text, kind))
    if storage == "ros1":
        writer, serialize = rosbag1.Writer(path), store.serialize_ros1
        writer.chunk_threshold = 4096
        if compression:
            writer.set_compression(writer.CompressionFormat[compression])
    else:
        plugin = rosbag2.StoragePlugin[storage.upper()]
        writer = rosbag2.Writer(path, version=9, storage_plugin=plugin)
        serialize = store.serialize_cdr
        if compression:
            writer.set_compression(
                rosbag2.CompressionMode[compression], rosbag2.CompressionFormat.ZSTD
            )
    connections = {}
    with writer:
        for topic, kind, time, values in messages:
            if topic not in connections:
                connections[topic] = writer.add_connection(topic, kind, typestore=store)
            is_raw = isinstance(values, bytes)
            data = values if is_raw else serialize(message(store, kind, values), kind)
            writer.write(connections[topic], round((time + 0.125) * 1000) * 10**6, data)
    return path if storage == "ros1" else next(f for f in path.iterdir() if f.suffix != ".yaml")


def ulog(topics):
    """`topics` has, for each name, its fields such as "float[4] q" and its rows."""

    def record(kind, body):
        return struct.pack("<HB", len(body), ord(kind)) + body

    codes = {"uint64_t": "Q", "int32_t": "i", "uint8_t": "B", "float": "f", "double": "d"}
    content = b"ULog\x01\x12\x35\x01" + bytes(8)
    for name, (fields, _) in topics.items():
        content += record("F", f"{name}:uint64_t timestamp;{';'.join(fields)};".encode())
    for key, (name, (fields, rows)) in enumerate(topics.items()):
        content += record("A", struct.pack("<BH", 0, key) + name.encode())
        kinds = [field.split()[0].rstrip("]").partition("[") for field in fields]
        layout = "<HQ" + "".join(count + codes[kind] for kind, _, count in kinds)
        content += b"".join(record("D", struct.pack(layout, key, *row)) for row in rows)
    return content


def nmea(*bodies):
    return "".join(f"${body}*{reduce(xor, body.encode()):02X}\r\n" for body in bodies)


def gpx(points):
    """From (seconds, metres north)."""
    inner = "\n".join(
        f'<trkpt lat="{LATITUDE + north / NORTH:.10f}" lon="{LONGITUDE}"><ele>200</ele>'
        f"<time>2023-11-14T22:13:{20 + second}Z</time></trkpt>"
        for second, north in points
    )
    return (
        '<?xml version="1.0" encoding="UTF-8"?>\n<gpx version="1.1" creator="test" '
        'xmlns="http://www.topografix.com/GPX/1/1">\n'
        f"<trk><name>Zürich</name><trkseg>\n{inner}\n</trkseg></trk></gpx>\n"
    )
