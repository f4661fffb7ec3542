from rl_platform.cli.main import main

main()
