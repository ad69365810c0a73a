"""The layout of a node's four memory banks, of 8-bit words."""

import struct

PASSWORD_BANK, ID_BANK, CONFIGURATION_BANK, USER_BANK = range(4)
#: The configuration follows the lengths of its own bank and of the user's.
CONFIGURATION_WORD = 2
MOST_WORDS_AT_ONCE = 20
#: Bank, first word, count.
READ = struct.Struct("<BBB")
#: Bank, first word; the words follow.
WRITE = struct.Struct("<BB")
#: Password, bank, 1 to lock or 0 to unlock.
LOCK = struct.Struct("<BBB")
#: Old, new.
PASSWORD = struct.Struct("<BB")
#: Password, the node's own ID.
KILL = struct.Struct("<BB")
