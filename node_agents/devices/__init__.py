"""One folder per device family. Its `__init__.py` holds only `KINDS`: each name's `module:attribute`."""
