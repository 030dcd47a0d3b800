"""A run of sparse_optimizer ends at its target, or the user is told."""

import copy
import gc
import warnings

import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

import torch_splitting as ts
from tests.sparsity.training import network, nonzeros, train

pytestmark = pytest.mark.xdist_group("trainers")


def said_by(run):
    """Return the result of a run, and our warnings."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = run()
    return result, " ".join(str(each.message) for each in caught if "torch_splitting" in each.filename)


def sparsity_of(model):
    return ts.sparsity_report(model, select="layers").total.sparsity


@pytest.mark.parametrize(("pattern", "sparsity"), [("weights", 0.9), ("1:2", 0.5), ("channels", 0.5)])
def test_the_answer_is_about_the_weights_as_they_are(pattern, sparsity):
    model = network()
    optimizer = ts.sparse_optimizer(model, sparsity, 20, pattern=pattern, example_input=torch.ones(1, 20))
    train(model, optimizer, range(3))
    early = copy.deepcopy(model.state_dict())
    assert not ts.target_reached(optimizer)
    train(model, optimizer, range(3, optimizer.target_step))
    assert (optimizer.target_step, ts.target_reached(optimizer)) == (12, True)
    model.load_state_dict(early)
    assert not ts.target_reached(optimizer)


def test_it_knows_the_target_of_a_sparsity_scheduler():
    optimizer = ts.SDR(ts.param_groups(model := network(), ts.TopK(sparsity=0.8, scope="group")), 0.01)
    ramp = ts.SparsityScheduler(optimizer, 5, power=1)
    for step in range(6):
        train(model, optimizer, [step], [ramp])
        assert ts.target_reached(optimizer) == (sum(nonzeros(model)) == 42) == (step >= 4)
    with pytest.raises(ValueError, match="no parameter group has a constraint"):
        ts.target_reached(ts.SDR(model.parameters(), prox=ts.L1(0.1)))


@pytest.mark.parametrize(("steps", "decay", "warns"), [(20, 20, True), (80, 80, False)])
def test_a_decay_that_ends_before_the_ramp_is_noticed(steps, decay, warns):
    optimizer = ts.sparse_optimizer(model := network(), 0.9, 80)
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda k: min(k / 3, 1 - k / decay))
    _, said = said_by(lambda: train(model, optimizer, range(steps), [scheduler]))
    assert said.count("reached only at step 48 of total_steps=80") == warns


@pytest.mark.parametrize(
    ("steps", "best", "logged"), [(5, 5, "ended at step 5"), (20, 5, "Denser weights"), (20, 20, "")]
)
def test_a_loop_of_the_users_own_is_spoken_for_when_its_optimizer_goes(steps, best, logged, caplog):
    gc.collect()
    caplog.clear()
    optimizer = ts.sparse_optimizer(model := network(), 0.9, 20)
    train(model, optimizer, range(best))
    weights = copy.deepcopy(model.state_dict())
    train(model, optimizer, range(best, steps))
    model.load_state_dict(weights)
    del optimizer
    gc.collect()
    assert logged in caplog.text
    assert bool(logged) == bool(caplog.text)


def with_hugging_face(folder, *, wait=False, stop_early=False, total_steps=40, **arguments):
    """Train on noise, so that the held-out loss is least at the start."""
    import transformers

    sizes = {"n_embd": 16, "n_layer": 1, "n_head": 2, "n_positions": 8, "vocab_size": 20}
    model = transformers.GPT2LMHeadModel(transformers.GPT2Config(**sizes, bos_token_id=0, eos_token_id=0))
    rows = [{"input_ids": row, "labels": row} for row in torch.randint(20, (32, 8))]
    optimizer = ts.sparse_optimizer(model, 0.75, total_steps)
    best = {"eval_strategy": "steps", "eval_steps": 4, "save_steps": 4, "load_best_model_at_end": True}
    quiet = {"use_cpu": True, "report_to": [], "disable_tqdm": True}
    delay = optimizer.target_step if wait else 0
    settings = transformers.TrainingArguments(
        folder, max_steps=40, eval_delay=delay, **best | quiet | arguments
    )
    callbacks = [transformers.EarlyStoppingCallback(2)] if stop_early else []
    data = {"train_dataset": rows[:16], "eval_dataset": rows[16:]}
    trainer = transformers.Trainer(model, settings, optimizers=(optimizer, None), callbacks=callbacks, **data)
    before = list(trainer.callback_handler.callbacks)
    trainer.train()
    assert trainer.callback_handler.callbacks == before
    return sparsity_of(model)


@pytest.mark.parametrize(
    ("stop_early", "cause"), [(False, "load_best_model_at_end"), (True, "The run ended at")]
)
def test_hugging_faces_best_model_is_at_the_target_or_the_user_is_told(tmp_path, stop_early, cause):
    reached, said = said_by(lambda: with_hugging_face(tmp_path / "a", stop_early=stop_early))
    assert reached < 0.7
    assert f"with {reached:.1%} zeros" in said
    assert cause in said
    assert said_by(lambda: with_hugging_face(tmp_path / "b", stop_early=stop_early, wait=True)) == (0.75, "")


def test_total_steps_that_counts_batches_is_noticed_at_the_first_step(tmp_path):
    _, said = said_by(lambda: with_hugging_face(tmp_path, total_steps=160, load_best_model_at_end=False))
    assert said.startswith(
        "the trainer will stop after 40 steps, but the sparsity is reached only at step 96"
    )


def with_lightning(folder, *, wait=False, stop_early=False, accumulation=1):
    """Return the sparsity of the best checkpoint, by a score that only gets worse."""
    import lightning
    from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint

    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.model = network()

        def training_step(self, batch):
            return (self.model(batch[0]) - batch[0][:, :1]).square().mean()

        def validation_step(self, batch):
            self.log("loss", float(self.global_step))

        def configure_optimizers(self):
            return ts.sparse_optimizer(self.model, 0.9, 40)

    class FromTheTargetOn:
        def on_validation_end(self, trainer, module):
            if ts.target_reached(trainer.optimizers[0]):
                super().on_validation_end(trainer, module)

        def on_train_epoch_end(self, trainer, module):
            if ts.target_reached(trainer.optimizers[0]):
                super().on_train_epoch_end(trainer, module)

    saver, stopper = (
        type("Ours", (FromTheTargetOn, k), {}) if wait else k for k in (ModelCheckpoint, EarlyStopping)
    )
    callbacks = [
        best := saver(folder, monitor="loss"),
        *([stopper("loss", patience=1)] if stop_early else []),
    ]
    quiet = dict.fromkeys(["logger", "enable_progress_bar", "enable_model_summary"], False)
    trainer = lightning.Trainer(
        accelerator="cpu", max_epochs=10, callbacks=callbacks, accumulate_grad_batches=accumulation, **quiet
    )
    loader = DataLoader(TensorDataset(torch.randn(32, 20)), batch_size=8)
    trainer.fit(Module(), loader, loader)
    return sparsity_of(Module.load_from_checkpoint(best.best_model_path).model)


@pytest.mark.parametrize(
    ("stop_early", "cause"), [(False, "the best checkpoint, "), (True, "The run ended at")]
)
def test_lightnings_best_checkpoint_is_at_the_target_or_the_user_is_told(tmp_path, stop_early, cause):
    reached, said = said_by(lambda: with_lightning(tmp_path / "a", stop_early=stop_early))
    assert reached < 0.7
    assert cause in said
    assert said_by(lambda: with_lightning(tmp_path / "b", stop_early=stop_early, wait=True)) == (0.9, "")


def test_lightning_under_accumulation_is_noticed_at_the_first_step(tmp_path):
    _, said = said_by(lambda: with_lightning(tmp_path, accumulation=4))
    assert said.startswith("the trainer will stop after 10 steps")
