"""Installs conda-forge packages into a folder, on machines that have no conda."""

import argparse
import asyncio
import os
from pathlib import Path

from rattler import Gateway, MatchSpec, VirtualPackage, install, solve


async def provide(prefix: Path, downloads: Path, specs: list[str], *, dependencies: bool) -> None:
    records = await solve(
        ["conda-forge"],
        specs,
        gateway=Gateway(cache_dir=downloads / "index"),
        virtual_packages=VirtualPackage.detect(),
    )
    if not dependencies:
        wanted = [MatchSpec(spec) for spec in specs]
        records = [record for record in records if any(spec.matches(record) for spec in wanted)]
    await install(records, target_prefix=prefix, cache_dir=downloads / "packages", show_progress=False)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--prefix", type=Path, required=True)
    parser.add_argument("--downloads", type=Path, required=True)
    parser.add_argument("--no-deps", action="store_true")
    parser.add_argument("specs", nargs="+")
    args = parser.parse_args()
    asyncio.run(provide(args.prefix, args.downloads, args.specs, dependencies=not args.no_deps))
    # py-rattler's threads can crash the interpreter while it shuts down, so it must not.
    os._exit(0)


if __name__ == "__main__":
    main()
