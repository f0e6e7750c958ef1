from sketchtap.cli import main

main()
