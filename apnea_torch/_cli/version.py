"""What --version prints."""

from importlib.metadata import PackageNotFoundError, version


def version_line(command: str) -> str:
    try:
        return f"{command} {version('apnea-torch')}"
    except PackageNotFoundError:  # a checkout that was never installed
        return f"{command} unknown"
