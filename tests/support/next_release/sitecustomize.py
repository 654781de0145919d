"""With this folder on PYTHONPATH, Satchel is a made-up next release, whose format this one refuses."""

from satchel.storage import envelope

envelope.FORMAT_VERSION += 1
