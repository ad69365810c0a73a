"""The WANDmini recording module (Kaveh et al. 2020), through its USB base station."""

KINDS = {"wandmini": "kind:WANDMINI"}
