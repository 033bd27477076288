from varmesh.cli import main

main()
