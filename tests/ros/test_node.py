"""`pbkn ros` with real rclpy. `make test-ros` runs these in a network namespace of their own."""

import sys
import time
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from rosbags.highlevel import AnyReader
from rosbags.typesys import Stores, get_typestore

import pbkn
from tests.data.logs.writers import EAST, LATITUDE, LONGITUDE, NORTH, START, stamp, write_bag
from tests.ros import rover
from tests.ros.conftest import OUTPUTS, type_of

DRIVE, POSE = rover.messages(10), "geometry_msgs/msg/PoseWithCovarianceStamped"


@pytest.fixture
def saved(peer, tmp_path_factory):
    if not (folder := tmp_path_factory.getbasetemp() / "rover").exists():
        folder.mkdir()
        rover.fitted(write_bag(folder / "bag", "ros1", DRIVE)).save(folder / "filter")
    return folder / "filter"


def positions(peer, topic="/odometry/filtered"):
    poses = {peer.time_of(m): m.pose.pose.position for m in peer.heard[topic]}
    return np.array([[at, each.x, each.y] for at, each in poses.items()])


def test_it_publishes_what_predict_gives(peer, saved):
    from rclpy.qos import QoSProfile, ReliabilityPolicy

    filt, origin = pbkn.load(saved), (LATITUDE - 5 / NORTH, LONGITUDE, 200)
    peer.start(saved, "--origin", ",".join(map(str, origin)))
    drive = DRIVE[: max(k for k, each in enumerate(DRIVE) if each[0] == "/fix") + 1]
    peer.send(drive, QoSProfile(depth=1000, reliability=ReliabilityPolicy.BEST_EFFORT))
    odometry, fix = (peer.reached(drive[-1][2], topic) for topic in list(OUTPUTS)[:2])
    data = pbkn.read_table(saved.with_name("bag"), filt.ss, columns=rover.COLUMNS, origin=origin)
    wanted = filt.predict(data).isel(trajectory=0, step=-1)
    (x, y, heading), pose = wanted.estimate.values[:3], odometry.pose
    assert (odometry.header.frame_id, odometry.child_frame_id) == ("map", "base_link")
    assert_allclose([pose.pose.position.x, pose.pose.position.y], [x, y], atol=1e-6)
    assert_allclose(pose.pose.orientation.z, np.sin(heading / 2), atol=1e-6)
    planar = pose.covariance.reshape(6, 6)[np.ix_([0, 1, 5], [0, 1, 5])]
    assert_allclose(planar, wanted.covariance.values[:3, :3], atol=1e-6)
    assert odometry.twist.twist.linear.x == pytest.approx(1, abs=0.1)
    in_metres = (fix.longitude - LONGITUDE) * EAST, (fix.latitude - origin[0]) * NORTH, fix.altitude
    assert_allclose(in_metres, [x, y, 200], atol=0.01)


def test_names_are_parameters_and_remappings_and_time_may_be_simulated(peer, saved):
    options = "-r /fix:=/gnss -r odometry/filtered:=/here -p use_sim_time:=true -p frequency:=5"
    options += " -p world_frame:=earth -p base_link_frame:=rover -r __node:=ekf"
    outputs = OUTPUTS | {"/here": rover.ODOMETRY}
    peer.start(saved, "--ros-args", *options.split(), outputs=outputs)
    drive = [(topic.replace("/fix", "/gnss"), *rest) for topic, *rest in rover.messages(4, 1)]
    peer.send([("/clock", "rosgraph_msgs/msg/Clock", 0, {"clock.sec": 5})])
    peer.wait(lambda: peer.time_of(peer.heard["/diagnostics"][-1]) == 5)
    peer.send(drive[:-20])
    for each in drive[-20:]:  # with pauses, in which nothing more than the frequency may come
        peer.send([each])
        time.sleep(0.06)
    last = peer.reached(drive[-1][2], "/here")
    assert (last.header.frame_id, last.child_frame_id) == ("earth", "rover")
    assert len(peer.heard["/here"]) < 30 and not peer.heard["/odometry/filtered"]
    peer.send([("/clock", "rosgraph_msgs/msg/Clock", 0, {"clock.sec": 9})])
    coasted = peer.reached(drive[-1][2] + 4, "/here")
    assert coasted.pose.covariance[0] > last.pose.covariance[0]
    peer.wait(lambda: peer.states()["ekf: gps"] == "silent")


def test_it_outlives_a_late_sensor_bad_messages_and_a_clock_that_jumps_back(peer, saved):
    peer.start(saved)
    assert peer.states() == dict.fromkeys(["pbkn: gps", "pbkn: wheels", "pbkn: gyro"], "silent")
    peer.send([each for each in DRIVE[:40] if each[0] == "/odom"])
    peer.wait(lambda: peer.states()["pbkn: wheels"] == "sound")
    junk = [{"latitude": np.nan}, {"latitude": 1e300}, {"latitude": 45.0, "header.stamp.sec": 7}]
    peer.send(
        [("/fix", rover.FIX, 0, stamp(START + 2) | {"status.status": 0} | each) for each in junk]
    )
    for drive in (DRIVE[40:], rover.messages(3, START - 100)):
        peer.send(drive)
        peer.reached(drive[-1][2])
    assert np.abs(positions(peer)[:, 1:]).max() < 12


def test_a_topic_of_the_wrong_type_is_named(peer, saved):
    peer.start(saved)
    peer.send([("/fix", "std_msgs/msg/String", 0, {"data": "here"})])
    peer.wait(lambda: "no field 'east'" in peer.heard["/diagnostics"][-1].status[0].message)


@pytest.mark.parametrize("arguments", ["-p frequency:=-1", "-p map_frame:=3", "--nonsense"])
def test_a_wrong_argument_is_an_error(peer, saved, capfd, arguments):
    peer.start(saved, "--ros-args", *arguments.split())
    peer.thread.join(10)
    assert arguments.split()[-1].partition(":")[0] in capfd.readouterr().err


@pytest.mark.parametrize("world", ["map", "odom"])
def test_the_transform_leaves_odom_to_whoever_gives_it(peer, saved, monkeypatch, world):
    """tf2 has no wheel, so a stand-in takes the transforms, and has the base 1 m along odom's y."""
    sent, known = [], type_of("geometry_msgs/msg/TransformStamped")()
    known.transform.translation.y = 1.0
    known.transform.rotation.z = known.transform.rotation.w = 0.5**0.5
    tf2 = SimpleNamespace(
        TransformBroadcaster=lambda node: SimpleNamespace(sendTransform=sent.append),
        Buffer=lambda: SimpleNamespace(lookup_transform=lambda *frames: known),
        TransformListener=lambda buffer, node: None,
    )
    monkeypatch.setitem(sys.modules, "tf2_ros", tf2)
    peer.start(
        saved, "--ros-args", "-p", f"world_frame:={world}", "-p", "transform_time_offset:=0.5"
    )
    peer.send(DRIVE)
    pose = peer.reached(DRIVE[-1][2]).pose.pose
    peer.wait(lambda: sent and peer.time_of(sent[-1]) > DRIVE[-1][2] + 0.5 - 1e-6)
    shift, q = sent[-1].transform.translation, sent[-1].transform.rotation
    place, facing = complex(shift.x, shift.y), complex(q.w, q.z) ** 2
    if world == "map":
        place, facing = place + facing * 1j, facing * 1j
    frames = sent[-1].header.frame_id, sent[-1].child_frame_id
    assert frames == (world, "odom" if world == "map" else "base_link")
    assert place == pytest.approx(complex(pose.position.x, pose.position.y))
    assert facing == pytest.approx(complex(pose.orientation.w, pose.orientation.z) ** 2)


def test_odom_never_jumps_though_the_fixes_and_the_clock_do(peer, saved):
    peer.start(saved, "--ros-args", "-p", "world_frame:=odom")
    leapt = [(*m[:3], m[3] | {"latitude": m[3].get("latitude", 0) + 50 / NORTH}) for m in DRIVE]
    leapt = [
        b if b[0] == "/fix" and b[2] > START + 4 else a for a, b in zip(DRIVE, leapt, strict=True)
    ]
    for drive in (leapt, rover.messages(3, START - 100)):
        peer.send(drive)
        peer.reached(drive[-1][2])
    assert np.abs(np.diff(positions(peer)[:, 1:], axis=0)).max() < 0.5


@pytest.mark.parametrize("topic", ["/set_pose", "/initialpose"])
def test_the_pose_can_be_set(peer, saved, topic):
    peer.start(saved)
    peer.send(DRIVE[:60])
    peer.reached(max(each[2] for each in DRIVE[:60]))
    pose = {"header.frame_id": "map", "pose.pose.position.x": 70.0, "pose.pose.orientation.z": 1.0}
    peer.send([(topic, POSE, 0, pose | {"pose.pose.orientation.w": 0.0})])
    time.sleep(0.3)
    peer.send(wheels := [each for each in DRIVE[60:82] if each[0] == "/odom"])
    assert peer.reached(wheels[-1][2]).pose.pose.position.x == pytest.approx(69, abs=0.2)


def test_robot_localizations_services(peer, saved, monkeypatch):
    """Its types have no wheel, so stand-ins take the services."""
    from rclpy.node import Node

    offered, create = {}, Node.create_service

    def offer(node, kind, name, answer, **more):
        return (
            offered.update({name: answer})
            if kind is None
            else create(node, kind, name, answer, **more)
        )

    kinds = SimpleNamespace(SetPose=None, FromLL=None, ToLL=None)
    monkeypatch.setitem(sys.modules, "robot_localization.srv", kinds)
    monkeypatch.setattr(Node, "create_service", offer)
    peer.start(saved, "--origin", f"{LATITUDE},{LONGITUDE},200")
    peer.send(DRIVE[:30])
    peer.reached(max(each[2] for each in DRIVE[:30]))
    assert offered.keys() == {"set_pose", "fromLL", "toLL"}
    place = SimpleNamespace(latitude=LATITUDE + 30 / NORTH, longitude=LONGITUDE, altitude=0.0)
    point = offered["fromLL"](
        SimpleNamespace(ll_point=place), SimpleNamespace(map_point=SimpleNamespace())
    )
    assert_allclose([point.map_point.x, point.map_point.y], [0, 30], atol=0.01)
    back = offered["toLL"](point, SimpleNamespace(ll_point=SimpleNamespace())).ll_point
    assert back.latitude == pytest.approx(place.latitude, abs=1e-8)


def test_a_latched_fix_is_heard(peer, saved):
    from rclpy.qos import DurabilityPolicy, QoSProfile

    quality = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
    fix = type_of(rover.FIX)(latitude=LATITUDE + 40 / NORTH, longitude=LONGITUDE, altitude=200.0)
    fix.header.stamp.sec, fix.status.status = START - 600, 0
    peer.node.create_publisher(type(fix), "/fix", quality).publish(fix)
    peer.start(saved, "--origin", f"{LATITUDE},{LONGITUDE},200")
    time.sleep(0.5)
    peer.send(wheels := [each for each in DRIVE[:20] if each[0] == "/odom"])
    assert peer.reached(wheels[-1][2]).pose.pose.position.y == pytest.approx(40, abs=1.5)


def test_the_two_filters_of_nav2(peer, recordings, tmp_path):
    """One for odom from the wheels alone, and one for the map with AMCL's pose."""
    from rclpy.serialization import deserialize_message

    bag, kinds = recordings.parent / "logs" / "ros2_turtlebot_nav2_sim.mcap", pbkn.sensors
    wheels = {"wheels": kinds.wheels(source="/odom", turn_rate=True)}
    rigs = {"odom": wheels, "map": wheels | {"amcl": kinds.pose(source="/amcl_pose")}}
    for name, own in rigs.items():
        data = pbkn.read_table(bag, ss := pbkn.rig("planar", own))
        pbkn.fit(ss, data, method="ekf_robust", progress=False).save(tmp_path / name)
        renamed = "-r", f"__node:={name}", "-r", f"odometry/filtered:=/{name}/filtered"
        peer.heard["/diagnostics"].clear()
        peer.start(
            tmp_path / name,
            "--ros-args",
            *renamed,
            outputs=OUTPUTS | {f"/{name}/filtered": rover.ODOMETRY},
        )
    with AnyReader([bag]) as reader:
        wanted = [each for each in reader.connections if each.topic in ("/odom", "/amcl_pose")]
        sent = [
            (c.topic, deserialize_message(bytes(m), type_of(c.msgtype)))
            for c, _, m in reader.messages(wanted)
        ]
    peer.connect({each.topic: each.msgtype for each in wanted})
    peer.wait(lambda: peer.publishers["/odom"].get_subscription_count() == 2)
    for topic, message in (sent := sorted(sent, key=lambda each: peer.time_of(each[1]))):
        peer.publishers[topic].publish(message)
    local, on_map = (peer.reached(peer.time_of(sent[-1][1]), f"/{name}/filtered") for name in rigs)
    assert (local.header.frame_id, on_map.header.frame_id) == ("odom", "map")
    amcl = [message for topic, message in sent if topic == "/amcl_pose"][-1]
    nearest = min(
        peer.heard["/map/filtered"], key=lambda m: abs(peer.time_of(m) - peer.time_of(amcl))
    )
    ours, theirs = nearest.pose.pose.position, amcl.pose.pose.position
    assert np.hypot(ours.x - theirs.x, ours.y - theirs.y) < 0.2
    path = positions(peer, "/odom/filtered")
    steps = np.diff(path, axis=0)
    speeds = np.hypot(steps[:, 1], steps[:, 2]) / steps[:, 0]
    assert speeds.max() < 0.6 and np.ptp(path[:, 1:]) > 1  # the wheels never pass 0.5 m/s


def test_the_husky_bag_gives_predicts_estimates(peer, recordings, tmp_path):
    from rclpy.serialization import deserialize_message

    bag = recordings.parent / "logs" / "ros1_husky_gps_imu_odom.bag"
    wheels = "/husky_velocity_controller/odom"
    sensors = {"gps": pbkn.sensors.gps(source="/fix"), "imu": pbkn.sensors.imu(source="/imu/data")}
    ss = pbkn.rig("planar", sensors | {"wheels": pbkn.sensors.wheels(source=wheels)})
    data = pbkn.read_table(bag, ss).isel(step=slice(2500))
    filt = pbkn.fit(ss, data, steps=2, folds=1, progress=False)
    filt.save(tmp_path / "husky")
    peer.start(tmp_path / "husky", "--ros-args", "-p", "frequency:=50")
    ros2 = get_typestore(Stores.ROS2_HUMBLE)
    with AnyReader([bag]) as reader:
        kinds = {each.topic: each.msgtype for each in reader.connections}
        raw = [(c.topic, ros2.ros1_to_cdr(m, c.msgtype)) for c, _, m in reader.messages()]
    peer.connect(kinds)
    sent = [
        (topic, deserialize_message(bytes(m), type_of(kinds[topic]))) for topic, m in raw[:3000]
    ]
    for topic, message in sorted(sent, key=lambda each: peer.time_of(each[1])):
        peer.publishers[topic].publish(message)
    wanted, stamps = filt.predict(data).estimate.values[0, :, :2], data.time.values[0]
    heard = peer.heard["/odometry/filtered"]
    peer.wait(lambda: heard and peer.time_of(heard[-1]) > stamps[-1])
    live = positions(peer)
    live = live[live[:, 0] <= stamps[-1]]
    rows = np.searchsorted(stamps, live[:, 0] - 1e-6)
    assert len(live) > 1500 and np.abs(stamps[rows] - live[:, 0]).max() < 1e-6
    assert_allclose(live[:, 1:], wanted[rows], atol=1e-6)
