"""The records of format version 1. It is released: never rename, reorder, add or remove a field here.

Fields keep the names that they are stored under. `satchel.storage.layouts` gives each one's name in the program, where
its meaning is documented. An amount in ledger units is stored as text, since it can pass 64 bits.
"""
