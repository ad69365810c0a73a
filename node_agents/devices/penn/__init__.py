"""The PennBMBI nodes (Liu et al. 2015), on an nRF24L01+ radio."""

KINDS = {
    "penn-analyzer": "kind:ANALYZER",
    "penn-sensor": "kind:SENSOR",
    "penn-stimulator": "kind:STIMULATOR",
}
