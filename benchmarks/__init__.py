"""The figures of the manual. A package of its own, since pyRTC installs another of this name."""
