"""How a response varies when its factors do: which of them matter, and how often it fails.

`sobol` and `failure` compute both from a `Surface`, which is what is known of one response, and from `Inputs`, the
factors with their distributions. `of_state` makes these for a model, and `design/answers/` for a study.
"""
