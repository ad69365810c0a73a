"""What the Bluetooth Low Energy families share. Only `backend` and `radio` import Bumble."""
