import copy
import itertools
import shutil

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torch_splitting as ts
from benchmarks.compress.architectures import outputs
from tests.compress.models import Wired, build, mlp, pruned, same
from tests.fixtures.compress import generate_recovery
from tests.test_monitor import scalars
from torch_splitting import compress
from torch_splitting.compress._recovery.student import Student
from torch_splitting.optim.adam_sdr import AGE

pytestmark = pytest.mark.filterwarnings(
    "ignore:some layers cannot", "ignore:fewer samples", "ignore:prune leaves"
)


def task(prox=None):
    teacher, batches = mlp().eval(), (2 * torch.randn(20, 32, 6)).unbind()
    return pruned(teacher, batches[:2], prox or ts.TopK(sparsity=0.7)), teacher, batches


def interrupting(teacher, calls):
    count = itertools.count()

    def interrupt(*_):
        if next(count) == calls:
            raise KeyboardInterrupt

    teacher = copy.deepcopy(teacher)
    teacher.register_forward_hook(interrupt)
    return teacher


@torch.no_grad()
def error(model, teacher, x):
    return float((model(x) - teacher(x)).square().mean() / teacher(x).var(correction=0))


@pytest.mark.parametrize(
    "prox", [ts.TopK(sparsity=0.7), ts.NMSparsity(1, 2), ts.GroupTopK(sparsity=0.7)], ids=repr
)
def test_it_gains_on_fresh_data_keeps_every_zero_and_touches_nothing_else(prox):
    model, teacher, batches = task(prox)
    before, first_teacher, x = copy.deepcopy(model.train()), copy.deepcopy(teacher), 2 * torch.randn(999, 6)
    state = torch.get_rng_state()
    report = compress.recover(model, teacher, batches, 200)
    assert error(model, teacher, x) < error(before, teacher, x)
    assert report.after == min(report.errors.values()) < report.before
    for param, old in zip(model.parameters(), before.parameters(), strict=True):
        assert torch.equal(param == 0, old == 0)
        assert param.grad is None
    same(teacher, first_teacher)
    assert model.training
    assert torch.equal(torch.get_rng_state(), state)


def test_the_steps_are_those_of_the_loss_written_out():
    def block():
        return nn.Sequential(nn.Linear(4, 8), nn.ReLU(), nn.Linear(8, 4))

    def forward(m, x):
        return {"logits": m.head(m.blocks[1](m.blocks[0](x)))}

    teacher, model = (
        Wired(forward, blocks=nn.ModuleList([block(), block()]), head=nn.Linear(4, 3)) for _ in "ab"
    )
    (x, held_out), expected = torch.randn(2, 50, 4), copy.deepcopy(model)
    optimizer = ts.AdamSDR(expected.parameters())
    for step in range(4):
        own, aim, loss = x, x, 0
        for student_block, teacher_block in zip(expected.blocks, teacher.blocks, strict=True):
            own, aim = student_block(own), teacher_block(aim).detach()
            loss = loss + 0.25 * (own - aim).square().mean() / aim.var(correction=0)
        target = teacher.head(aim).softmax(1).detach()
        loss = loss + nn.functional.kl_div(expected.head(own).log_softmax(1), target, reduction="batchmean")
        optimizer.param_groups[0]["lr"] = 0.01 * (1 - step / 4)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
    report = compress.recover(model, teacher, [x, held_out], 4, lr=0.01)
    assert (report.outputs, report.blocks) == ({"logits": "KL divergence"}, ("blocks.0", "blocks.1"))
    same(model, expected, 1e-5)


@pytest.mark.parametrize(
    ("name", "matched", "blocks"),
    [
        ("BERT", {"logits": "KL divergence"}, 2),
        ("Llama", {"logits": "KL divergence"}, 2),
        ("ViT", {"the output": "squared error"}, 2),
        ("EfficientNet", {"the output": "squared error"}, 0),  # all their widths are cut
    ],
)
def test_it_finds_what_to_match_in_a_real_architecture_that_was_shrunk(name, matched, blocks):
    teacher, batch = build(name)
    torch.optim.swa_utils.update_bn([batch], teacher)
    model = compress.shrink(pruned(teacher.eval(), [build(name)[1]], ts.GroupTopK(sparsity=0.5)), batch)
    before = copy.deepcopy(model)
    report = compress.recover(model, teacher, [batch] * 2, 10)
    assert (report.outputs, len(report.blocks)) == (matched, blocks)
    assert report.after < report.before
    assert not torch.equal(outputs(model, batch), outputs(before, batch))
    for module, old in zip(model.modules(), before.modules(), strict=True):
        if isinstance(module, nn.Embedding):
            assert torch.equal(module.weight, old.weight)
    assert_close(list(model.buffers()), list(before.buffers()), rtol=0, atol=0)


def test_padding_takes_no_part():
    teacher, batch = build("Llama")
    first = pruned(teacher, [build("Llama")[1]])
    second, real = copy.deepcopy(first), batch["attention_mask"].bool()
    for model, junk in (first, 0), (second, 7):
        compress.recover(model, teacher, [batch | {"input_ids": batch["input_ids"].where(real, junk)}] * 2, 5)
    same(first, second, 1e-6)


@pytest.mark.parametrize(("lr", "warning"), [(30, "found nothing better"), (1e30, "stops at step")])
@pytest.mark.filterwarnings("ignore:recover found")
def test_it_never_returns_a_worse_model(lr, warning):
    model, teacher, batches = task()
    before = copy.deepcopy(model)
    with pytest.warns(UserWarning, match=warning):
        assert compress.recover(model, teacher, batches, 12, lr=lr).best_step == 0
    same(model, before)


def test_ctrl_c_keeps_the_best_so_far_and_the_checkpoint_resumes_to_the_bit(tmp_path):
    start, teacher, batches = task()
    whole, stopped, fresh = (copy.deepcopy(start) for _ in range(3))
    expected = compress.recover(whole, teacher, batches, 100)
    with pytest.raises(KeyboardInterrupt, match=r"the best weights, those of step [1-9]0"):
        compress.recover(
            stopped, interrupting(teacher, 60), batches, 100, checkpoint=tmp_path / "run", memory=0
        )
    x = torch.cat(batches)
    assert error(whole, teacher, x) < error(stopped, teacher, x) < error(start, teacher, x)

    copy_of_run = tmp_path / "copy"
    copy_of_run.write_bytes((tmp_path / "run").read_bytes())
    for model, path in (stopped, tmp_path / "run"), (fresh, copy_of_run):
        assert compress.recover(model, teacher, batches, 100, checkpoint=path) == expected
        same(model, whole)
    assert max(compress.recover(fresh, teacher, batches, 130, checkpoint=copy_of_run).errors) == 130


def test_a_checkpoint_that_is_damaged_or_of_another_model_is_refused_and_kept(tmp_path):
    model, teacher, batches = task()
    compress.recover(copy.deepcopy(model), teacher, batches, 10, checkpoint=(path := tmp_path / "run"))
    whole, before = path.read_bytes(), copy.deepcopy(model)
    with pytest.raises(ValueError, match="of another model"):
        compress.recover(pruned(teacher, batches), teacher, batches, 10, checkpoint=path)
    for content in b"", b"some text\n", whole[:100], whole[: len(whole) // 2], whole[:-9]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match="delete it, or name another file"):
            compress.recover(model, teacher, batches, 10, checkpoint=path)
        assert path.read_bytes() == content
    same(model, before)


def test_the_bar_and_tensorboard_show_the_run(tmp_path, capsys):
    report = compress.recover(*task(), 20, progress=True, log_dir=tmp_path)
    assert "20/20" in capsys.readouterr().err
    logged = scalars(tmp_path)
    assert list(logged["recover/loss"]) == list(range(1, 21))
    assert logged["recover/held_out_error"][20] == pytest.approx(report.errors[20])
    assert max(logged["recover/lr"].values()) < report.lr


def test_an_endless_iterable_is_read_only_as_far_as_needed_and_held_out_batches_never_train():
    model, teacher, _ = task()
    made, trained, judged = [], set(), set()

    def endless():
        while True:
            made.append(torch.randn(8, 6))
            yield made[-1]

    model.register_forward_pre_hook(
        lambda m, args: (trained if torch.is_grad_enabled() else judged).add(float(args[0][0, 0]))
    )
    compress.recover(model, teacher, endless(), 92, lr=1e-3)
    assert len(made) == 100
    assert len(judged) == 8
    assert len(trained - judged) == 92
    assert len(trained & judged) == 1  # the example, which shows what to match and takes no step


@pytest.mark.parametrize(
    "setting", ["autocast", "inference mode", "no gradients", "bfloat16", "compiled", "frozen"]
)
def test_it_gains_as_much_under_the_callers_settings(setting):
    model, teacher, batches = task()
    plain, x = copy.deepcopy(model), torch.cat(batches)
    first = error(model, teacher, x)
    compress.recover(plain, teacher, batches, 100)
    contexts = {
        "autocast": torch.autocast("cpu"),
        "inference mode": torch.inference_mode(),
        "no gradients": torch.no_grad(),
    }
    given = torch.compile(model, backend="eager") if setting == "compiled" else model
    model.requires_grad_(setting != "frozen").to(torch.bfloat16 if setting == "bfloat16" else torch.float32)
    with contexts.get(setting, torch.enable_grad()):
        compress.recover(given, teacher, batches, 100)
    assert first - error(model.float(), teacher, x) > 0.8 * (first - error(plain, teacher, x))


def test_a_frozen_layer_stays():
    model, teacher, batches = task()
    before = copy.deepcopy(model[2].requires_grad_(False))
    assert compress.recover(model, teacher, batches, 50).best_step > 0
    same(model[2], before)


def test_mistakes_are_named():
    model, teacher, batches = task()
    sparse = compress.to_sparse(model, batches[0], min_sparsity=0.5, verbose=False)
    for arguments, options, message in (
        ((model, model, batches, 5), {}, "shares 0.weight with its teacher"),
        ((sparse, teacher, batches, 5), {}, "recover the model first"),
        ((model, "teacher", batches, 5), {}, "teacher must be a torch.nn.Module"),
        ((model, teacher[:-1], batches, 5), {}, r"shape \(32, 12\) in the teacher"),
        ((model, teacher, batches[:1], 5), {}, "needs two or more"),
        ((model, teacher, [x * torch.inf for x in batches], 5), {}, "NaN or infinity"),
        ((model, teacher, batches, 0), {}, "steps"),
        ((model, teacher, batches, 5), {"lr": -1}, "lr"),
        ((model, teacher, batches, 5), {"checkpoint": "no/such/folder/run"}, "folder that exists"),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            compress.recover(*arguments, **options)


def test_the_stored_checkpoint_of_format_1_resumes(tmp_path):
    path = shutil.copy(generate_recovery.PATH, tmp_path)
    stored, (model, teacher, batches) = torch.load(path), generate_recovery.task()
    report = compress.recover(model, teacher, batches, 10, checkpoint=path)
    assert report.errors == pytest.approx(stored["course"]["errors"], rel=1e-4)
    assert_close(dict(model.named_parameters()), stored["best"], rtol=0, atol=0)

    assert max(compress.recover(model, teacher, batches, 13, checkpoint=path).errors) == 13
    assert {state[AGE] for state in torch.load(path)["optimizer"]["state"].values()} == {13}


def test_a_long_list_is_sampled_throughout():
    model, teacher, _ = task()
    seen = []
    teacher.register_forward_pre_hook(lambda m, args: seen.append(int(args[0][0, 0])))
    compress.recover(
        model, teacher, [torch.randn(8, 6).index_fill(1, torch.tensor(0), i) for i in range(200)], 12
    )
    assert max(seen) > 150


def test_a_default_step_that_does_harm_is_cut_until_it_gains(monkeypatch):
    monkeypatch.setattr(Student, "step_size", lambda *_: 4.0)
    report = compress.recover(*task(), 200)
    assert report.lr in [4.0**-cuts for cuts in range(9)]
    assert report.after < report.before
