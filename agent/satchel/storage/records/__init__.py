"""The records of format versions 2 and 3. One that has not changed since version 1 is used as it stands there.

No field that was released is ever renamed, reordered or removed. A later version only adds fields at the end, each with
a default that means what the earlier release did, so these records read both versions. The meaning of each field is
documented on the working struct that `satchel.storage.layouts` pairs it with.
"""
