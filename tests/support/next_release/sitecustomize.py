"""With this folder on PYTHONPATH, Satchel is a made-up next release, whose format this one refuses."""

from satchel.storage import envelope

if __name__ == "sitecustomize":  # pytest imports it too, under another name, as it looks for doctests
    envelope.FORMAT_VERSION += 1
