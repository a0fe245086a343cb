"""Following ``--update`` files. Each solve has a store of its own, so that any can be resumed."""

import shutil
from argparse import Namespace
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from distsolve._cli.progress import Progress
from distsolve._results.stores import check_output, open_result, save_result, stored_identity
from distsolve._runtime.identity import check_same
from storage.errors import InputError
from storage.staging import absolute
from storage.stores.checkpoints import Checkpoint


def follow(
    estimator: Any, calls: Sequence[Callable[[], object]], args: Namespace, progress: Progress
) -> dict[str, list[Any]]:
    """Make the estimator's fit and then its updates. Returns what each update found."""
    found: dict[str, list[Any]] = {name: [] for name in ("change", "stale_gap", "resolved")}
    stores = _claim(args)
    try:
        for k, (call, store) in enumerate(zip(calls, stores, strict=True)):
            estimator.set_params(out=store)
            if k:
                progress.stage(f"updating from {args.update[k - 1]}")
            call()
            if estimator.resolved_:
                identity = dict(stored_identity(store))
            for name in found if k else ():
                found[name].append(getattr(estimator, f"{name}_"))
        if not args.overwrite and absolute(args.out).exists():
            check_same(stored_identity(args.out), identity, args.out)
        replace = args.overwrite or args.resume
        save_result(estimator.result_, args.out, overwrite=replace, identity=identity)
        # Large arrays were being read from the store that now goes.
        estimator.result_ = open_result(args.out)
        _discard(stores)
    finally:
        with suppress(OSError):
            stores[0].parent.rmdir()
    return {"update": args.update, **found}


def _claim(args: Namespace) -> list[Path]:
    out = absolute(args.out)
    folder = out.with_name(f"{out.name}.updates")
    if folder.exists() and not (args.resume or args.overwrite):
        raise InputError(
            f"{folder} holds an unfinished job; continue it with --resume, or start again with "
            "--overwrite"
        )
    folder.mkdir(exist_ok=True)
    stores = [folder / f"{k}.zarr" for k in range(len(args.update) + 1)]
    for store in stores:
        check_output(store, True, [args.input, args.edges, *args.update])
    if not args.resume:
        _discard(stores)
    return stores


def _discard(stores: Sequence[Path]) -> None:
    for store in stores:
        Checkpoint.beside(store).discard()
        shutil.rmtree(store, ignore_errors=True)
