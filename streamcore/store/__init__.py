"""Manifests, nodes and commits. docs/store-format.md describes the files."""
