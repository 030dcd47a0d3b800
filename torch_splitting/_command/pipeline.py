"""Takes a model through channels or zeros, recovery, bits and export."""

import copy
import io
import sys
import tempfile
import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

import torch

from torch_splitting import compress
from torch_splitting._command import summary, text
from torch_splitting._command.arguments import FOLDER, ONNX, OWN_FILE
from torch_splitting._command.source import Batch, Source
from torch_splitting._command.summary import Candidate, Measure
from torch_splitting.prox import GroupTopK, TopK

_MOST_HELD_OUT = 256  # lines; a fifth of them is held out, and so many give the quality to three digits
_VECTOR = 16  # floats in a register; a width is a multiple of that, or of the size of a group
_LINES_A_STEP = 64  # at most, so that a huge file is not tokenised in vain


def run(args: Namespace) -> None:
    """Do what the checked arguments ask. A refusal ends the process with its message."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a terminal that lacks × must not lose the table
    usual, warnings.formatwarning = warnings.formatwarning, _plain_warning
    try:
        with warnings.catch_warnings():
            # These two hold for nearly every transformer, and the user can do nothing about them.
            warnings.filterwarnings("ignore", r"(?s)some layers cannot lose channels.*width under")
            warnings.filterwarnings("ignore", r"(?s).*\n- [^\n]*: it is tied to an embedding\.?$")
            _Pipeline(args).run()
    except (OSError, ValueError) as error:
        raise SystemExit(f"error: {error}") from error
    finally:
        warnings.formatwarning = usual


def _plain_warning(message: Warning | str, *_: object, **__: object) -> str:
    return f"warning: {message}\n"


class _Pipeline:
    def __init__(self, args: Namespace) -> None:
        self._args = args
        lines = text.lines(args.text, args.encoding)
        self._source = source = Source(args.model, args.length)
        self._held_out_lines = min(len(lines) // 5, _MOST_HELD_OUT)
        held_out, rest = lines[: self._held_out_lines], lines[self._held_out_lines :]
        self._held_out, self._calibration = source.batches(held_out), source.batches(rest[: args.lines])
        # recover judges itself on some of its batches, and those of prune would flatter its start.
        others = rest[args.lines :] if len(rest) >= 2 * args.lines else rest
        self._recovery = source.batches(others[: _LINES_A_STEP * args.steps], fewest=2) if args.steps else []
        self._example: Batch = self._calibration[0]

    def run(self) -> None:
        args, model = self._args, copy.deepcopy(self._source.model)
        # This comes first, so that a model that cannot be exported fails early.
        with tempfile.TemporaryDirectory() as folder:
            before = self._original(Path(folder))
        if args.channels is not None:
            model = self._with_fewer_channels(model)
        if args.sparsity is not None:
            _announce(f"Zeroing {args.sparsity:.0%} of the weights")
            limit = TopK(sparsity=args.sparsity, scope="group")
            compress.prune(model, self._calibration, limit, exclude=self._source.heads())
        if args.is_cut:
            self._recover(model)
        if args.grid is not None:
            self._quantize(model)
        if not args.is_cut:
            self._recover(model)
        _announce(f"Writing {args.output}")
        after = self._written(model)
        self._summarise({"before": before, "after": after})

    def _original(self, folder: Path) -> Candidate:
        """Return the model as it is, in the runtime that the result will have."""
        model = self._source.model
        if self._args.format != ONNX:
            count = sum(x.numel() for x in model.parameters())
            return Candidate.in_torch(model, count * self._source.stored_dtype.itemsize)
        _announce("Exporting the original, to compare with")
        report = compress.export_onnx(model, self._example, folder / "original.onnx")
        return Candidate.in_onnx_runtime(folder / "original.onnx", report.size)

    def _with_fewer_channels(self, model: Any) -> Any:
        args, exclude = self._args, self._source.heads()
        _announce(f"Cutting {args.channels:.0%} of the heads and hidden units")
        if args.format == FOLDER:  # a config has the same widths in every block
            limit, beyond = GroupTopK(sparsity=args.channels), compress.beyond_config(model, self._example)
            if beyond:
                print(f"{len(beyond)} layers stay whole, since the config could not describe their cut.")
            exclude += beyond
        else:
            limit = GroupTopK(sparsity=args.channels, scope="group")
        has_groups = args.grid is not None and args.grid.group_size is not None
        multiple = args.grid.group_size if has_groups else _VECTOR
        compress.prune(model, self._calibration, limit, exclude=exclude, multiple=multiple)
        small = compress.shrink(model, self._example)
        if args.format == FOLDER:
            with tempfile.TemporaryDirectory() as folder:  # a refusal should not wait for the recovery
                compress.save_pretrained(small, folder)
        return small

    def _recover(self, model: Any) -> None:
        if self._args.steps:
            _announce(f"Recovering for {self._args.steps} steps")
            print(compress.recover(model, self._source.model, self._recovery, self._args.steps))

    def _quantize(self, model: Any) -> None:
        _announce(f"Quantising to {self._args.grid.bits} bits")
        args, exclude = self._args, self._source.heads()
        compress.quantize(model, self._calibration, args.grid, exclude=exclude, embeddings=args.embeddings)

    def _written(self, model: Any) -> Candidate:
        """Write the output, and return it as it loads again."""
        args, path = self._args, self._args.output
        if args.format == ONNX:
            return Candidate.in_onnx_runtime(
                path, compress.export_onnx(model, self._example, path, int8=args.int8).size
            )
        if args.format == OWN_FILE:
            compress.save(model if args.sparsity is None else compress.to_sparse(model, self._example), path)
            return Candidate.in_torch(compress.load(self._source.fresh(), path), path.stat().st_size)
        compress.save_pretrained(model.to(self._source.stored_dtype), path)
        self._source.tokenizer.save_pretrained(path)
        size = sum(file.stat().st_size for file in path.glob("model*.safetensors"))
        return Candidate.in_torch(type(model).from_pretrained(path, dtype=torch.float32).eval(), size)

    def _summarise(self, candidates: dict[str, Candidate]) -> None:
        _announce(f"Measuring on {self._held_out_lines} held-out lines")
        print(summary.table(candidates, self._held_out, self._measures()))
        threads = torch.get_num_threads()
        lines, tokens = self._held_out[0]["input_ids"].shape
        runtime = "ONNX Runtime" if self._args.format == ONNX else "torch"
        print(f"The latency is for {lines} × {tokens} tokens, in {runtime}, with {threads} thread(s).")

    def _measures(self) -> dict[str, Measure]:
        if self._source.is_language_model:
            return {"perplexity": summary.surprises, "same next token": summary.agreements}
        with torch.no_grad():
            outputs = self._source.model(**self._example)
        if "last_hidden_state" in outputs:
            return {"cosine": summary.cosines}
        if outputs[0].shape[-1] == 1:
            return {"mean error": summary.differences}
        return {"same answer": summary.agreements}


def _announce(stage: str) -> None:
    print(f"{stage} ...", flush=True)
