"""The in-ear EEG earbud of Guermandi et al. The paper gives sizes only, so the wire format is ours."""

KINDS = {"earbud": "kind:EARBUD"}
