"""Daisy-chained dry EEG sensors (Sullivan et al.), through a serial adapter."""

KINDS = {"daisychain": "kind:DAISYCHAIN"}
