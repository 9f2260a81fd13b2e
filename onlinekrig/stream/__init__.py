"""The state of a model and the changes to it.

The way of one reading:

1. `changes.check` parses it into a `Batch` (`intake`, `channels`). The state's kinds of reading
   (`observations`) and `conflicts` may refuse it.
2. `changes.take_in` has `triage` set it aside if its value (`bad_values`) or its time (`clocks`) cannot
   be right. Otherwise it goes to `absorbing`, where `State.engine_rows` turns it into a row with a
   value and a noise, and `pooling` adds that row to the engine that `engine_choice` picked.
3. The engine's forecast of the row becomes its score (`scoring`).
4. `readings` keeps it as it was given, until it is forgotten or leaves the window.
5. The scores tell `refits` when to estimate the parameters again.
"""
