"""The threads that own the devices, the files and the service. Nothing here imports Qt."""
