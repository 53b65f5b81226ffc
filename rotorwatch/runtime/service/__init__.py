"""The live service: site file, supervision, metrics, recording and outputs."""
