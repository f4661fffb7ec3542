"""The function behind each command. `rl_platform` exports them."""
