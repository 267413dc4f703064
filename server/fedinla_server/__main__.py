from fedinla_server.cli import main

main()
