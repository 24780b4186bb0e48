from walkaway._cli.main import main

main()
