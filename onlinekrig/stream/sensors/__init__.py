"""Each sensor's offset, noise and health, learnt from how well the other sensors predict it.

| Module | Job |
| --- | --- |
| `health` | the kind of reading, through which a state reaches all of this |
| `roster`, `tracks` | what is remembered of each sensor, and of each of its responses |
| `inspection` | cuts readings into rounds, and turns the findings into treatments |
| `holding` | keeps doubtful values off the map while they wait for their round |
| `panel` | predicts each reading of a round from other sensors |
| `monitor`, `faults` | learn what is usual, raise alarms, name faults and see them end |
| `offsets`, `survey` | tell steady offsets from the field, with and without a time factor |
| `moves` | restarts the track of a sensor that was carried elsewhere |
| `screen` | keeps the worst sensors out of the first fit |
| `treatment` | what is kept with each reading, and how a held one is revised |
| `reporting` | the table of sensors, and an operator's verdicts |
"""
