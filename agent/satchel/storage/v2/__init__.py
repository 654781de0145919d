"""The records of format version 2. A record that has not changed since version 1 is used as it stands there.

Once a version is released, no field of it is ever renamed, reordered, added or removed. The meaning of each field is
documented on the working struct that `satchel.storage.layouts` pairs it with.
"""
