"""A node written from docs/protocol.md, with only paho-mqtt and msgpack: `python paho_node.py PORT`."""

import queue
import secrets
import struct
import sys
import time

import msgpack
import paho.mqtt.client as mqtt

NAME, RATE_HZ, RUN = "thermo-1", 100, secrets.token_hex(6)
DEVICE, STATION = f"bodybus/device/{NAME}", f"bodybus/station/{NAME}"
SETTINGS = {"type": "object", "properties": {"gain": {"enum": [1, 2]}}, "additionalProperties": False}
state, config, revision = "active", {"gain": 1}, 1
index, segment, began_s, next_id, spool = 0, 0, time.monotonic(), 0, {}
inbox = queue.Queue()


def frame(command, client, frame_id, argument, data=b"", ack=False):
    header = {"version": 1, "command": command, "ack": ack, "host": NAME, "client": client, "id": frame_id}
    return msgpack.packb({"header": header, "argument": argument, "data": data})


def description():
    channels = [{"label": "skin", "unit": "degC", "scale": 0.5 / config["gain"]}]
    streams = {"temperature": {"rate_hz": RATE_HZ, "channels": channels}}
    identity = {"kind": "thermometer", "run": RUN, "revision": revision, "state": state, "subject": "s07"}
    return identity | {"streams": streams, "config": config, "config_schema": SETTINGS}


def describe():
    client.publish(f"{DEVICE}/info", frame("DTX", "*", 0, description()), retain=True)


def beat():
    held = [[min(spool), next_id]] if spool else []
    devices = {NAME: {"epoch": RUN, "next": next_id, "held": held, "revision": revision}}
    client.publish(f"{STATION}/beat", frame("DTX", "_gateway", 0, {"run": RUN, "devices": devices}))


def sample():
    global index, next_id
    count = segment + int((time.monotonic() - began_s) * RATE_HZ) - index
    if state != "active" or count < 5:
        return
    argument = {"epoch": RUN, "stream": "temperature", "index": index, "segment": segment, "rate_hz": RATE_HZ}
    argument |= {"labels": ["skin"], "units": ["degC"], "scale": [0.5 / config["gain"]]}
    # So that it can be timed even if it is resent. This node trusts its wall clock.
    argument["time_ns"] = time.time_ns() - count * 10**9 // RATE_HZ
    data = struct.pack(f"<{count}i", *(number * config["gain"] for number in range(index, index + count)))
    spool[next_id] = frame("DTX", "_gateway", next_id, argument, data)
    if next_id % 4 != 3:  # As if the network dropped the others.
        client.publish(f"{DEVICE}/data", spool[next_id])
    index, next_id = index + count, next_id + 1


def on_heartbeat_ack(argument):
    if NAME in argument["describe"]:
        describe()
    if receipt := argument["receipts"].get(NAME):
        for number in [number for number in spool if number < receipt["safe"]]:
            del spool[number]
        for start, end in receipt["resend"]:
            for number in range(start, end):
                client.publish(f"{DEVICE}/resent", spool[number])


def on_command(header, argument):
    global state, config, revision, segment, began_s
    before, command = state, header["command"]
    if command == "STD" and state == "idle":
        answer = {"error": {"status": 409, "detail": "an idle node cannot stand by"}}
    else:
        state = {"RST": "idle", "STD": "standby", "WKP": "active"}.get(command, state)
        config = config | argument.get("config", {})
        revision, segment, began_s = revision + 1, index, time.monotonic()
        describe()
        answer = {
            "state": before if command == "RST" else state,
            "config": config,
            "description": description(),
        }
    client.publish(f"{DEVICE}/reply", frame(command, header["host"], header["id"], answer, ack=True))


client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
client.will_set(f"{STATION}/beat", frame("DTX", "_gateway", 0, {"run": RUN, "gone": True}))
client.on_connect = lambda *_: client.subscribe([(f"{STATION}/command", 0), (f"{DEVICE}/command", 0)])
client.on_message = lambda _client, _data, message: inbox.put(message)
client.connect("127.0.0.1", int(sys.argv[1]))
client.loop_start()
describe()
beat_s = 0
while True:
    if time.monotonic() - beat_s > 0.33:
        beat_s = time.monotonic()
        beat()
    sample()
    try:
        message = inbox.get(timeout=0.02)
    except queue.Empty:
        continue
    parts = msgpack.unpackb(message.payload)
    if message.topic.startswith(DEVICE):
        on_command(parts["header"], parts["argument"])
    elif parts["header"]["ack"]:
        on_heartbeat_ack(parts["argument"])
