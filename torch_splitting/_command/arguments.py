"""The command's arguments, and all that can be checked of them before a model is loaded."""

import argparse
import os
from pathlib import Path
from typing import Any

from torch_splitting._core import extras
from torch_splitting.prox import Quantized

ONNX, OWN_FILE, FOLDER = "onnx", "safetensors", "folder"
_DEFAULT_STEPS = 300  # which take MiniLM most of the way, in about a minute
_DESCRIPTION = """\
Makes a Hugging Face encoder or language model smaller and faster, from a text file and with no labels. It
cuts or prunes the model, recovers it, quantises it and writes it, as the flags ask. It ends with the quality,
the size and the latency on lines that it has held out.
"""


def add_to(commands: Any) -> argparse.ArgumentParser:
    """Add the command to a parser's subparsers, and return its own parser."""
    parser = commands.add_parser("compress", help="compress a Hugging Face model", description=_DESCRIPTION)
    add = parser.add_argument
    add("model", metavar="MODEL", help="a name on the Hugging Face hub, or a folder")
    add("text", metavar="TEXT", type=Path, help="a text file with a typical sentence or passage on each line")
    add("--output", metavar="PATH", type=Path, required=True, help="where to write the result")
    add(
        "--format",
        choices=(ONNX, OWN_FILE, FOLDER),
        help="for ONNX Runtime, for compress.load or for transformers (default: PATH's suffix, or a folder)",
    )
    limit = parser.add_mutually_exclusive_group().add_argument
    limit("--channels", metavar="SHARE", type=float, help="the share of the heads and hidden units to cut")
    limit("--sparsity", metavar="SHARE", type=float, help="or the share of single weights to zero")
    add(
        "--steps", type=int, help=f"the steps of recovery (default: {_DEFAULT_STEPS} after a cut, and else 0)"
    )
    add("--bits", type=float, help="the bits of each weight: 2 to 8, or 1.58 for ternary")
    add("--group-size", type=int, help="the inputs that share a grid, or 0 for all of them (default: 32)")
    add("--embeddings", action="store_true", help="quantise the embeddings too")
    add("--int8", action="store_true", help="in an .onnx file, round all other weights to 8 bits")
    add("--lines", type=int, default=512, help="the lines to calibrate on (default: 512)")
    add("--length", type=int, default=128, help="the tokens of a line that are used (default: 128)")
    add("--encoding", help="the text's encoding (default: UTF-8, or what its first bytes mark)")
    return parser


def check(parser: argparse.ArgumentParser, args: argparse.Namespace) -> None:
    """Exit if the arguments cannot work. Else fill in the defaults, `format`, `is_cut` and `grid`."""
    suffix = args.output.suffix.lower().removeprefix(".")
    args.format = args.format or (suffix if suffix in (ONNX, OWN_FILE) else FOLDER)
    args.is_cut = args.channels is not None or args.sparsity is not None
    if args.steps is None:
        args.steps = _DEFAULT_STEPS if args.is_cut else 0
    try:
        _check_numbers(args)
        _check_combination(args)
        _check_output(args)
        args.grid = None if args.bits is None else Quantized(args.bits, group_size=_group_size(args))
        for extra in ["huggingface", "compress"] + ["onnx"] * (args.format == ONNX):
            extras.require("this command", extra)
    except (ImportError, ValueError) as error:
        parser.error(str(error))


def _group_size(args: argparse.Namespace) -> int | None:
    return 32 if args.group_size is None else args.group_size or None


def _check_numbers(args: argparse.Namespace) -> None:
    for flag, share in ("--channels", args.channels), ("--sparsity", args.sparsity):
        if share is not None and not 0 < share < 1:
            raise ValueError(f"{flag} must lie between 0 and 1, got {share:g}")
    counts = ("--steps", args.steps, 0), ("--lines", args.lines, 1), ("--length", args.length, 4)
    for flag, count, least in *counts, ("--group-size", args.group_size or 0, 0):
        if count < least:
            raise ValueError(f"{flag} must be {least} or more, got {count}")


def _check_combination(args: argparse.Namespace) -> None:
    if not (args.is_cut or args.bits is not None or args.int8):
        raise ValueError("say how to compress it, with --channels, --sparsity, --bits or --int8")
    if args.bits is None and (args.embeddings or args.group_size is not None):
        raise ValueError("--embeddings and --group-size need --bits")
    if args.steps and not args.is_cut and args.bits is None:
        raise ValueError("--steps has nothing to recover without --channels, --sparsity or --bits")
    if args.int8 and args.format != ONNX:
        raise ValueError("--int8 needs an --output that ends in .onnx")
    if args.sparsity is not None and args.format != OWN_FILE:
        raise ValueError(
            "--sparsity needs an --output that ends in .safetensors: no other is smaller or faster for it"
        )
    if args.embeddings and args.format == FOLDER:
        raise ValueError("--embeddings needs an .onnx or a .safetensors file: a folder keeps them as floats")


def _check_output(args: argparse.Namespace) -> None:
    output, is_folder = args.output, args.format == FOLDER
    if not output.parent.is_dir():
        raise ValueError(f"--output {output} must be in a folder that exists")
    if output.exists() and output.is_dir() != is_folder:
        raise ValueError(f"--output {output} is there, and is {'no' if is_folder else 'a'} folder")
    if not os.access(output if output.is_dir() else output.parent, os.W_OK):
        raise ValueError(f"--output {output} cannot be written")
    source = Path(args.model)
    if source.is_dir() and output.exists():
        is_its_weights = (
            args.format == OWN_FILE and output.name.startswith("model") and output.parent.samefile(source)
        )
        if output.samefile(source) or is_its_weights:
            raise ValueError(f"--output {output} would overwrite the model itself")
