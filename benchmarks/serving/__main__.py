"""The cost of serving: python -m benchmarks.serving [single|spellings|rollout] [--against REVISION]."""

import argparse

from benchmarks.serving import rollout, single, spellings

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=["single", "spellings", "rollout"], help="all, if left out")
    parser.add_argument("--against", default=single.LAST_RELEASE, help="the revision that one context is compared with")
    options = parser.parse_args()
    if options.part in (None, "single"):
        single.main(options.against)
    if options.part in (None, "rollout"):
        rollout.main()
    if options.part in (None, "spellings"):
        spellings.main()
