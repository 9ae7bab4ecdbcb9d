from irsctl.cli import main

main()
