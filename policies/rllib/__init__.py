"""An agent in RLlib's terms: a module, an action distribution, and an environment for them."""
