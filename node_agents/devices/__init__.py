"""One folder per device family. Its `__init__.py` holds only `KINDS`: each kind's name and `module:attribute`."""
