"""The `fedinla` command. Its modules import the library only when a command runs, so that --help is quick."""


def main() -> None:
    try:
        from fedinla_client.cli.app import run
    except KeyboardInterrupt:
        raise SystemExit(130) from None
    run()
