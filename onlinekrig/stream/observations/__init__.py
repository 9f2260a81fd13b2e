"""What a reading says about the field. Each kind of reading is one class.

To add a kind:

1. Subclass `kind.ReadingKind` in a module of this folder, and override only the steps that it changes.
2. Check its argument in `stream/setup.py`, and list it in `registry.kinds_for`.
3. If it keeps something with each reading, add a field to `Batch`. That changes the stored formats.
"""
