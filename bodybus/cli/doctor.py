"""`bodybus doctor`."""

import dataclasses
import json

from bodybus.cli.options import AsJson


def doctor(as_json: AsJson = False) -> None:
    """Say which transports work on this machine, and how to mend the others. It sends nothing."""
    from node_agents.doctor import examine

    findings = examine()
    if as_json:
        print(json.dumps([dataclasses.asdict(each) for each in findings]))
        return
    for each in findings:
        print(f"{'ok' if each.works else 'NO':4}{each.transport} (for {each.used_by})\n    {each.detail}")
    print("\nYou need only the transports of your own devices. Emulated devices need no hardware.")


PANEL = "This machine"
COMMANDS = (doctor,)
